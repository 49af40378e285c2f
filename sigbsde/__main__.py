"""``python -m sigbsde``, which is also installed as ``sigbsde``."""

import importlib
import sys
import warnings

from sigbsde.command._output import complain
from sigbsde.command._parsers import catalogue_parser, value_parser

__all__: list[str] = []


def _main(argv: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if argv is None else argv
    is_value = arguments[:1] == ["value"]
    parser = value_parser() if is_value else catalogue_parser()
    try:
        args = parser.parse_args(arguments[is_value:])
        name = "value" if is_value else "quote" if args.price and not args.list else "catalogue"
        command = importlib.import_module(f"sigbsde.command._{name}")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}")
            command.run(args)
    except (ArithmeticError, ImportError, OSError, RuntimeError, TypeError, ValueError) as error:
        parser.error(str(error))
    except MemoryError as error:
        smaller = "a shorter price file" if is_value else "fewer --paths, --steps or --segments"
        parser.error(f"out of memory ({str(error) or 'size unknown'}). Try {smaller}.")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    _main()
