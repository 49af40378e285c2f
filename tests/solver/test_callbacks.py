"""skorch's callbacks, in plain fits, warm starts and resumed fits."""

import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from skorch import callbacks as sk
from support import BRIEF, fit, undertrained
from torch.optim import lr_scheduler as schedulers

from sigbsde import metrics
from sigbsde.solver._batches import held_out_mask

pytestmark = undertrained
FOUR = BRIEF | {"max_epochs": 4, "batches_per_epoch": 3, "lr": 0.01}


class Rates(sk.Callback):
    """Notes the rate and the momentum of each step, and can fail at the start of an epoch."""

    def __init__(self, fail_at=None):
        self.fail_at, self.seen_ = fail_at, []

    def on_epoch_begin(self, net, **kwargs):
        if len(net.history) == self.fail_at:
            raise ConnectionError

    def on_grad_computed(self, net, **kwargs):
        self.seen_.append(net.optimizer_.param_groups[0]["lr"])


def interrupted(small, folder, make, epoch, **settings):
    """A fit that fails at the start of `epoch`, and is run again."""
    with pytest.raises(ConnectionError):
        fit(*small, callbacks=[*make(), Rates(epoch)], checkpoint_dir=folder, **settings)
    rates = Rates()
    return fit(*small, callbacks=[*make(), rates], checkpoint_dir=folder, **settings), rates


def in_sequence(optimizer):
    parts = [schedulers.ConstantLR(optimizer, 0.1), schedulers.ExponentialLR(optimizer, 0.8)]
    return schedulers.SequentialLR(optimizer, parts, [4])


def in_a_chain(optimizer):
    parts = [schedulers.LinearLR(optimizer), schedulers.ExponentialLR(optimizer, 0.8)]
    return schedulers.ChainedScheduler(parts)


SCHEDULES = [
    ("ConstantLR", {}),
    ("CosineAnnealingLR", {"T_max": 12}),
    ("CosineAnnealingWarmRestarts", {"T_0": 5}),
    ("CyclicLR", {"base_lr": 1e-3, "max_lr": 0.01, "step_size_up": 4}),
    ("ExponentialLR", {"gamma": 0.9}),
    ("LambdaLR", {"lr_lambda": lambda step: 1 / (1 + step)}),
    ("LinearLR", {}),
    ("MultiStepLR", {"milestones": [2, 9]}),
    ("MultiplicativeLR", {"lr_lambda": lambda step: 0.9}),
    ("OneCycleLR", {"max_lr": 0.01, "total_steps": 12}),
    ("PolynomialLR", {"total_iters": 12}),
    ("StepLR", {"step_size": 5}),
    ("WarmRestartLR", {"base_period": 5, "max_lr": 0.01}),
    (in_sequence, {}),
    (in_a_chain, {}),
]


@pytest.mark.filterwarnings("ignore:.*optimizer.step")
@pytest.mark.parametrize(("policy", "options"), SCHEDULES, ids=lambda p: getattr(p, "__name__", p))
def test_every_scheduler_gives_torchs_own_rates(small, tmp_path, policy, options):
    def make():
        return [sk.LRScheduler(policy, step_every="batch", **options)]

    optimizer, expected = torch.optim.Adam([torch.zeros(1)], lr=0.01), []
    build = policy if callable(policy) else getattr(schedulers, policy, sk.WarmRestartLR)
    schedule = build(optimizer, **options)
    for _ in range(12):
        expected.append(optimizer.param_groups[0]["lr"])
        schedule.step()

    rates = Rates()
    straight = fit(*small, callbacks=[*make(), rates], warm_start=True, **FOUR)
    assert straight[-1].callbacks[0].policy == policy
    resumed, later = interrupted(small, tmp_path, make, 3, **FOUR)
    assert_allclose(later.seen_, expected[6:])
    assert resumed[-1].y0_ == straight[-1].y0_
    straight.fit(*small[1:])
    assert_allclose(rates.seen_, 2 * expected)


def test_a_plateau_and_a_second_scheduler_resume_together(small, tmp_path):
    def make():
        plateau = sk.LRScheduler("ReduceLROnPlateau", "valid_loss", patience=0, threshold=0.99)
        return [plateau, sk.LRScheduler("ExponentialLR", gamma=0.5)]

    _, rates = interrupted(small, tmp_path, make, 4, **FOUR)
    assert_allclose(rates.seen_, 0.01 * 0.5**3 * 0.1**2)


def test_scoring_is_of_the_replication_in_the_units_of_y(small):
    _, X, y = small
    users = [
        sk.EpochScoring(None, lower_is_better=False),
        sk.EpochScoring("r2", use_caching=False),
        sk.EpochScoring("neg_root_mean_squared_error", name="rmse"),
        sk.EpochScoring(metrics.neg_replication_rmse),
        sk.EpochScoring(metrics.replication_r2, on_train=True, name="train_r2"),
        sk.BatchScoring("r2", name="by_batch", use_caching=False),
        sk.EarlyStopping("score", lower_is_better=False),
    ]
    solver = fit(*small, callbacks=users, **FOUR)[-1]
    row = solver.history_[-1]
    rmse = row["residual"] * solver._record.design.scales.scale[0]
    assert [row["rmse"], row["neg_replication_rmse"]] == pytest.approx([-rmse] * 2, rel=1e-4)
    assert [row["r2"], row["by_batch"]] == pytest.approx([row["score"]] * 2, abs=1e-5)
    held_out = held_out_mask(len(y), solver.validation_fraction)
    assert row["score"] == pytest.approx(1 - rmse**2 / y[held_out].var())
    assert 0.5 < row["train_r2"] != row["score"]
    book = fit(small[0], X, np.column_stack([y, -y]), driver=None, callbacks=users, **FOUR)
    assert book[-1].history_[-1, "score"] > 0.5


def best_of_the_first_epoch():
    return [sk.EarlyStopping(patience=3, threshold=0.999, load_best=True)]


@pytest.mark.parametrize("max_epochs", [3, 9])
def test_the_best_weights_survive_resuming_and_reading_again(small, tmp_path, max_epochs):
    settings, X = FOUR | {"max_epochs": max_epochs}, small[1]
    first = sk.Checkpoint(lambda net: len(net.history) == 1, dirname=tmp_path / "skorch")
    straight = fit(*small, callbacks=[first, *best_of_the_first_epoch()], **settings)
    assert len(straight[-1].history_) == min(max_epochs, 4)
    weights = torch.load(tmp_path / "skorch" / "params.pt")
    torch.testing.assert_close(straight[-1].net_.module_.state_dict(), weights)

    resumed, _ = interrupted(small, tmp_path, best_of_the_first_epoch, 3, **settings)
    users = [*best_of_the_first_epoch(), Rates(max_epochs)]
    again = fit(*small, callbacks=users, checkpoint_dir=tmp_path, **settings)
    for pipe in (resumed, again):
        assert pipe[-1].history_[:, "valid_loss"] == straight[-1].history_[:, "valid_loss"]
        assert_array_equal(pipe.predict(X).z, straight.predict(X).z)


def test_the_best_loss_so_far_survives_resuming(small, tmp_path):
    def make():
        return [sk.LRScheduler("LambdaLR", lr_lambda=lambda epoch: float(epoch < 2))]

    resumed, _ = interrupted(small, tmp_path, make, 3, **FOUR)
    assert resumed[-1].history_[2:, "valid_loss_best"] == [False, False]


@pytest.mark.parametrize("scheme", ["chaos", "euler"])
@pytest.mark.parametrize("kind", [sk.Checkpoint, sk.TrainEndCheckpoint])
def test_load_init_state_begins_a_warm_start(small, tmp_path, scheme, kind):
    options = {"dirname": tmp_path} | ({"monitor": None} if kind is sk.Checkpoint else {})
    settings, before, after = FOUR | {"scheme": scheme, "tol": 0}, Rates(), Rates()
    first = fit(*small, callbacks=[kind(**options), before], **settings)[-1]
    users = [after, sk.LoadInitState(kind(**options))]
    pipe = fit(*small, callbacks=users, warm_start=True, **settings)
    assert after.seen_ == before.seen_
    losses = pipe[-1].history_[:, "valid_loss"]
    assert losses[:4] == first.history_[:, "valid_loss"]
    assert losses[-1] < losses[3]
    assert len(pipe.fit(*small[1:])[-1].history_) == 12
    with pytest.raises(ValueError, match="checkpoint is of another network"):
        fit(*small, callbacks=users, lstm_size=3, **settings)


def test_frozen_weights_stay_frozen(small, tmp_path):
    def make():
        return [sk.Freezer("*lstm*")]

    def memory(pipe):
        return pipe[-1].net_.module_.network.lstm.weight_hh_l0.detach()

    pipe = fit(*small, callbacks=make(), warm_start=True, **FOUR)
    frozen = memory(pipe)
    assert memory(interrupted(small, tmp_path, make, 3, **FOUR)[0]).equal(frozen)
    assert memory(pickle.loads(pickle.dumps(pipe)).fit(*small[1:])).equal(frozen)
    assert not memory(fit(*small, **FOUR)).equal(frozen)
    with pytest.raises(ValueError, match="frozen every weight"):
        fit(*small, callbacks=[sk.Freezer("*")], **FOUR)


class Norms(sk.Callback):
    def on_grad_computed(self, net, named_parameters, **kwargs):
        gradient = torch.cat([weight.grad.ravel() for _, weight in named_parameters])
        net.history.record_batch("norm", gradient.norm().item())


def test_clipping_logging_and_saving(small, tmp_path, capsys):
    pipe = fit(*small, warm_start=True, **FOUR)
    saver = sk.Checkpoint(dirname=tmp_path, f_pickle="net.pickle", load_best=True)
    users = [sk.GradientNormClipping(1e-3), Norms, ("log", sk.PrintLog()), sk.ProgressBar(), saver]
    solver = pipe.set_params(bsde__callbacks=users).fit(*small[1:])[-1]
    assert solver.history_[-1, "batches", :, "norm"] == pytest.approx([1e-3] * 3, rel=1e-3)
    printed = capsys.readouterr().out
    assert f"{solver.history_[-1, 'residual']:.4f}" in printed
    assert printed.count("\n") == 2 + 4
    net = pickle.loads((tmp_path / "net.pickle").read_bytes())
    torch.testing.assert_close(net.module_.state_dict(), solver.net_.module_.state_dict())


@pytest.mark.parametrize(
    ("callback", "reason"),
    [
        (sk.LRScheduler("Cosine"), "no scheduler 'Cosine'"),
        (sk.LRScheduler("StepLR"), "step_size"),
        (sk.LRScheduler("StepLR", step_size=1, step_every="step"), "step_every"),
        (print, "list of skorch callbacks"),
    ],
)
def test_what_cannot_work_is_refused_before_training(small, callback, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        fit(*small, callbacks=[callback, Rates(fail_at=1)], **FOUR)


@pytest.mark.parametrize(
    ("callback", "reason"),
    [
        (sk.LRScheduler("LambdaLR", lr_lambda=lambda epoch: 2 - epoch), "rate of -0.01"),
        (sk.LRScheduler("OneCycleLR", max_lr=1, total_steps=5, step_every="batch"), "steps is 5"),
        (sk.LRScheduler("ReduceLROnPlateau", "loss"), "'loss' was not found"),
        (sk.EarlyStopping("valid_acc"), "'valid_acc' was not found"),
        (sk.Checkpoint("r2_best"), "'r2_best' was not found"),
        (sk.EpochScoring("accuracy"), "continuous"),
        (sk.BatchScoring("r3"), "scoring"),
        (sk.InputShapeSetter(), "shape"),
    ],
)
def test_a_callback_that_fails_in_training_stops_the_fit(small, callback, reason):
    with pytest.raises(Exception, match=reason):
        fit(*small, callbacks=[callback], **FOUR)
