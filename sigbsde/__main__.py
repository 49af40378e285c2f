"""``python -m sigbsde``, which is also installed as ``sigbsde``."""

import sys
import warnings

from sigbsde.command import _catalogue, _value
from sigbsde.command._arguments import one_line

__all__: list[str] = []


def _main(argv: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if argv is None else argv
    command = _value if arguments[:1] == ["value"] else _catalogue
    parser = command.parser()
    args = parser.parse_args(arguments[1:] if command is _value else arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                one_line(f"warning: {message}"), end="", file=sys.stderr
            )
            command.run(args)
    except (ArithmeticError, ImportError, OSError, RuntimeError, TypeError, ValueError) as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    _main()
