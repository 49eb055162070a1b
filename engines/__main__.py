"""python -m engines install [ENGINE...]  |  run COMMAND...  |  stream"""

import argparse
import sys
from pathlib import Path

from engines import flink, kafka, prism, spark
from engines.cache import CHECKOUT
from engines.errors import EngineError
from engines.network import exec_isolated
from engines.stream import run_example

_INSTALLATIONS = {
    each.INSTALLATION.name: each.INSTALLATION for each in (prism, flink, spark, kafka)
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m engines")
    actions = parser.add_subparsers(dest="action", required=True)
    install = actions.add_parser("install", help="install the engines that are missing")
    install.add_argument(
        "names", nargs="*", metavar="ENGINE", help=f"{', '.join(_INSTALLATIONS)} (default: all)"
    )
    run = actions.add_parser("run", help="run a command where loopback is the only network")
    run.add_argument("program")
    run.add_argument("arguments", nargs=argparse.REMAINDER)
    stream = actions.add_parser("stream", help="replay flights through Kafka and Flink, live")
    stream.add_argument("--port", type=int, default=8050, help="the dashboard's, on 127.0.0.1")
    stream.add_argument("--seconds", type=float, help="stop after this long (default: at Ctrl+C)")
    stream.add_argument("--output", type=Path, default=CHECKOUT / "demo-output")
    options = parser.parse_args()

    if options.action == "run":
        exec_isolated([options.program, *options.arguments])
    if options.action == "stream":
        run_example(options.output.resolve(), options.port, options.seconds)
        return
    if unknown := sorted(set(options.names) - set(_INSTALLATIONS)):
        install.error(f"no engine {unknown[0]}. Choose from {', '.join(_INSTALLATIONS)}.")
    for name in options.names or _INSTALLATIONS:
        _INSTALLATIONS[name].install()


if __name__ == "__main__":
    try:
        main()
    except EngineError as error:
        sys.exit(str(error))
