"""The command line."""

import sys
from collections.abc import Sequence

from jaxregen._base.errors import JaxregenError
from jaxregen._cli.arguments import parsed
from jaxregen._cli.commands import run


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits with 0, with 1 for bad data or an overloaded queue, and with 2 for bad usage."""
    options = parsed(arguments)
    try:
        return run(options)
    except JaxregenError as error:
        print(f"jaxregen: {error}", file=sys.stderr)
        return 1
    except BrokenPipeError:  # As when the output goes to `head`.
        sys.stdout = None
        return 141
    except KeyboardInterrupt:
        return 130
