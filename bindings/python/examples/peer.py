"""Both ends of a call, and a log record.

peer.py target ID                replies to each call in upper case, until SIGTERM
peer.py call ID TEXT DBID HUB    prints the reply to TEXT, and logs a command to HUB
"""

import os
import signal
import sys

import crossmem


def serve(target_id: int) -> None:
    # Set first, as the signal may come as soon as the ID is registered.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with crossmem.Target(target_id) as target:
        for request in target:
            if request.is_call:
                request.reply(bytes(request).upper())


def call(target_id: int, text: str, dbid: int, hub: int) -> None:
    with crossmem.Client(target_id) as client:
        sys.stdout.buffer.write(client.call(os.fsencode(text)) + b"\n")
        sys.stdout.flush()
    with crossmem.Nucleus(dbid, hub=hub, lossless=True) as nucleus:
        nucleus.log(cmd="L3", file=1)
        nucleus.flush()


def main() -> None:
    match sys.argv[1:]:
        case ["target", target_id]:
            serve(int(target_id))
        case ["call", target_id, text, dbid, hub]:
            call(int(target_id), text, int(dbid), int(hub))
        case _:
            print(__doc__, file=sys.stderr)
            sys.exit(2)


if __name__ == "__main__":
    try:
        main()
    except (crossmem.Error, ValueError) as error:
        sys.exit(f"peer.py: {error}")
