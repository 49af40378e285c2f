"""Setting torch's ambient modes aside while the solver works."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch


class _ProcessSettings:
    """Torch's process-wide settings. The first thread in sets them; the last out restores."""

    def __init__(self) -> None:
        self.lock, self.n_inside, self.restore = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            self.n_inside += 1
            if (dtype := torch.get_default_dtype()) != torch.float32:
                self.restore.callback(torch.set_default_dtype, dtype)
                torch.set_default_dtype(torch.float32)
            # A driver's slope may be NaN at a kink, which the solver expects and mends.
            if torch.is_anomaly_enabled():
                self.restore.enter_context(torch.autograd.set_detect_anomaly(False))
            rnn: Any = getattr(torch.backends.cudnn, "rnn", None)
            if getattr(rnn, "fp32_precision", None) == "tf32":
                self.restore.callback(setattr, rnn, "fp32_precision", "tf32")  # A GPU's default.
                rnn.fp32_precision = "ieee"
            with suppress(RuntimeError):  # It has no one value if set for each back end.
                if (precision := torch.get_float32_matmul_precision()) != "highest":
                    self.restore.callback(torch.set_float32_matmul_precision, precision)
                    torch.set_float32_matmul_precision("highest")

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.n_inside -= 1
            if not self.n_inside:
                self.restore.close()


_PROCESS_SETTINGS = _ProcessSettings()


@contextmanager
def own_modes() -> Iterator[None]:
    """Run with gradients on, in full float32, and with new tensors on the CPU."""
    with _PROCESS_SETTINGS, torch.inference_mode(False), torch.enable_grad(), ExitStack() as stack:
        for device in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        if torch.empty(0).device.type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield
