import os
import pickle

import joblib
import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.utils import estimator_checks
from support import BRIEF, fit, pipeline, undertrained

from sigbsde import BSDESolverRegressor, DeepHedger, SignatureTransformer, metrics, problems
from sigbsde._threads import thread_count

pytestmark = undertrained

NO_SEGMENTS = "It fits on a plain array, and the second step of a pipeline takes Segments."
# Each of these is tested on real paths, here or in the solver's own tests.
CANNOT_APPLY = dict.fromkeys(
    """
    check_complex_data check_dict_unchanged check_dont_overwrite_parameters check_dtype_object
    check_estimator_sparse_array check_estimator_sparse_matrix check_estimator_sparse_tag
    check_estimators_dtypes check_estimators_empty_data_messages check_estimators_fit_returns_self
    check_estimators_nan_inf check_estimators_overwrite_params check_estimators_pickle
    check_f_contiguous_array_estimator check_fit1d check_fit2d_1feature check_fit2d_1sample
    check_fit2d_predict1d check_fit_check_is_fitted check_fit_idempotent check_fit_score_takes_y
    check_methods_sample_order_invariance check_methods_subset_invariance check_n_features_in
    check_n_features_in_after_fitting check_pipeline_consistency check_positive_only_tag_during_fit
    check_readonly_memmap_input check_regressor_data_not_an_array check_regressor_multioutput
    check_regressors_int check_regressors_no_decision_function check_regressors_train
    check_requires_y_none check_supervised_y_2d check_supervised_y_no_nan
    """.split(),  # noqa: SIM905
    NO_SEGMENTS,
)


def _cannot_apply(estimator):
    return {} if isinstance(estimator, SignatureTransformer) else CANNOT_APPLY


@estimator_checks.parametrize_with_checks(
    [SignatureTransformer(order=2, n_segments=1), BSDESolverRegressor(**BRIEF), DeepHedger()],
    expected_failed_checks=_cannot_apply,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "name",
    [
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_dataframe_column_names_consistency",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
    ],
)
@pytest.mark.filterwarnings("ignore:X .* feature names")
def test_output_checks(name):
    getattr(estimator_checks, name)("SignatureTransformer", SignatureTransformer(2, 1))


def test_fit_keeps_the_parameters_and_predict_the_state(small):
    problem, X, y = small
    pipe = pipeline(problem, **BRIEF)
    before = joblib.hash(clone(pipe))
    assert pipe[-1].fit(pipe[0].fit_transform(X), y) is pipe[-1]
    assert joblib.hash(clone(pipe)) == before
    state, order = pickle.dumps(pipe), np.random.default_rng(0).permutation(len(X))[:50]
    np.testing.assert_allclose(pipe.predict(X[order]).z, pipe.predict(X).z[order], atol=1e-4)
    assert pickle.dumps(pipe) == state
    assert pipe.set_params(sig__n_segments=4).fit(X, y).predict(X).z.shape == (600, 4, 1)


@pytest.mark.usefixtures("nodes_only")
@pytest.mark.long
def test_grid_search_in_parallel_with_a_cache_picks_more_segments(tmp_path):
    problem = problems.lookback_call()
    X, y = problem.simulate(4_000, 40, 0)
    pipe = pipeline(problem, driver=lambda t, x, y, z: -0.01 * y, max_epochs=2, batch_size=64)
    grid = {"sig__n_segments": [2, 20]}
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(pipe.set_params(memory=str(tmp_path)), grid, cv=folds, n_jobs=2)
    assert search.fit(X, y).best_params_["sig__n_segments"] == 20
    assert search.best_score_ > 0.995
    assert len(list(tmp_path.rglob("output.pkl"))) == 5
    assert search.predict(X[:3]).z.shape == (3, 20, 1)
    assert metrics.replication_r2(search, X, y) == search.score(X, y)


def test_scorers(small):
    _, X, y = small
    pipe = fit(*small, **BRIEF)
    rmse = -metrics.neg_replication_rmse(pipe, X, y)
    assert 1 - rmse**2 / y.var() == pytest.approx(pipe.score(X, y))
    segments = pipe[0].transform(X)
    on_paths = cross_val_score(pipe, X, y, cv=2)
    on_segments = cross_val_score(pipe[-1], segments, y, cv=2, scoring=metrics.replication_r2)
    np.testing.assert_array_equal(on_paths, on_segments)


def test_parallel_workers_share_the_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    counts = joblib.Parallel(2)(
        joblib.delayed(lambda: max(thread_count(None), torch.get_num_threads()))() for _ in range(2)
    )
    assert max(counts) <= max(1, joblib.cpu_count() // 2)


@pytest.mark.usefixtures("nodes_only")
@pytest.mark.long
def test_grid_search_on_dask():
    problem = problems.lookback_call()
    X, y = problem.simulate(3_000, 1_000, 0)

    def scoring(estimator, X, y):
        r2 = estimator.score(X, y)
        return {"r2": r2, "process": os.getpid(), "bytes": len(pickle.dumps(X))}

    pipe = pipeline(problem, max_epochs=1, batches_per_epoch=20, batch_size=64)
    search = GridSearchCV(pipe, {"sig__n_segments": [1, 10]}, cv=2, scoring=scoring, refit="r2")
    serial = clone(search).fit(X, y)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(host="127.0.0.1", processes=True, **options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        workers = set(client.run(os.getpid).values())
        search.set_params(n_jobs=-1).fit(X, y)
    results = search.cv_results_
    assert search.best_params_ == serial.best_params_
    np.testing.assert_allclose(
        results["mean_test_r2"], serial.cv_results_["mean_test_r2"], atol=0.01
    )
    assert set(results["split0_test_process"]) <= workers
    assert results["mean_test_bytes"].max() < X.states.nbytes / 100
