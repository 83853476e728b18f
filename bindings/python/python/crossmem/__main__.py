"""`python -m crossmem svcd`: the daemon, for those who have only this package."""

import argparse
import signal
import sys

from . import Error, Svcd
from ._native import log_to_stderr, run_on_demand


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m crossmem")
    svcd = parser.add_subparsers(required=True, dest="command").add_parser(
        "svcd", help="run the daemon in $CROSSMEM_DIR or /tmp/crossmem-UID until it is signalled"
    )
    svcd.add_argument("--svc", type=int, default=249, metavar="N", help="the SVC number")
    svcd.add_argument("--group", help="admit this group's members too")
    svcd.add_argument("--on-demand", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()

    end_signals = {signal.SIGINT, signal.SIGTERM}
    signal.pthread_sigmask(signal.SIG_BLOCK, end_signals)
    log_to_stderr()
    try:
        if arguments.on_demand:
            return run_on_demand(arguments.svc)
        with Svcd(svc=arguments.svc, group=arguments.group):
            signal.sigwait(end_signals)
    except ValueError as error:
        svcd.error(str(error))
    except (Error, OSError) as error:
        sys.exit(f"svcd: {error}")


if __name__ == "__main__":
    main()
