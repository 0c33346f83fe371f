"""Whole `.mod` files in Dynare and in qbjax. Both steps save each file's result, and resume if they are run again."""

import argparse
import re
import sys
import tempfile
from pathlib import Path

from benchmarks.conformance.compare import compare, summary
from benchmarks.conformance.octave import Octave
from benchmarks.conformance.record import record
from benchmarks.conformance.verdicts import CRASHED, SILENT


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.conformance", description=__doc__)
    steps = parser.add_subparsers(dest="step", required=True)
    recording = steps.add_parser("record", help="run the files in Dynare, and store its answers")
    comparing = steps.add_parser("compare", help="run the files in qbjax, and compare with the stored answers")
    for step in (recording, comparing):
        step.add_argument("folder", type=Path, help="a collection of .mod files, which is left as it is")
        step.add_argument("answers", type=Path, help="the folder of Dynare's answers")
        step.add_argument("--only", default="", metavar="REGEX", help="take only the files whose paths match")
        step.add_argument("--seconds", type=int, default=120, help="the limit on processor time for each file")
    recording.add_argument(
        "--dynare",
        required=True,
        metavar="CMD",
        help="runs its last argument in Octave, as 'octave -q -p /usr/lib/dynare/matlab --eval' does",
    )
    recording.add_argument("--scratch", type=Path, help="where to make the working folder, which CMD must see")
    recording.add_argument("--estimate", action="store_true", help="keep the search for the mode")
    recording.add_argument("--first-order", action="store_true", help="leave files of higher order for a later run")
    comparing.add_argument(
        "--again", metavar="REGEX", help="run again the files whose stored 'verdict: cause' matches; '.' for all"
    )
    comparing.add_argument("--no-report", action="store_true", help="save time by printing and writing nothing")
    options = parser.parse_args()
    if not options.folder.is_dir():
        parser.error(f"{options.folder} is not a folder")
    paths = sorted(file.relative_to(options.folder).as_posix() for file in options.folder.rglob("*.mod"))
    paths = [path for path in paths if re.search(options.only, path)]
    if not paths:
        parser.error(f"{options.folder} holds no such .mod file")
    if options.step == "record":
        with tempfile.TemporaryDirectory(dir=options.scratch) as name:
            scratch = Path(name).resolve()
            octave = Octave(options.dynare, scratch, options.seconds)
            try:
                higher = not options.first_order
                record(options.folder, paths, options.answers, octave, estimate=options.estimate, higher=higher)
            finally:
                octave.close()
        return
    if not any((options.answers / f"{path}.json").exists() for path in paths):
        parser.error(f"{options.answers} holds no answers for these files. Run the step 'record' first.")
    verdicts = compare(
        options.folder,
        paths,
        options.answers,
        seconds=options.seconds,
        report=not options.no_report,
        again=options.again,
    )
    print(summary(paths, options.answers))
    sys.exit(any(verdict in (SILENT, CRASHED) for verdict in verdicts))


if __name__ == "__main__":
    main()
