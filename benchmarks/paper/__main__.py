"""Run the experiments of the paper's section 7, or report on their results."""

import argparse
import math
import shutil
import sys
import warnings
from pathlib import Path

from benchmarks.paper.experiments import UCI_SETS, read_uci
from benchmarks.paper.figures import draw
from benchmarks.paper.markdown import rewrite
from benchmarks.paper.plan import EXPERIMENTS, plan
from benchmarks.paper.report import report
from benchmarks.paper.runner import run
from benchmarks.paper.settings import SETTINGS
from pyomo_stepcvx import ModelError

RESULTS = Path(__file__).parents[1] / "results" / "paper"
DOCS = Path(__file__).parents[2] / "docs"


def command_line():
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument("command", choices=("run", "report", "figures"))
    parser.add_argument("setting", choices=SETTINGS, help="full is the paper's, and takes weeks")
    parser.add_argument("--output", type=Path, help="default: benchmarks/results/paper/SETTING")
    parser.add_argument("--write", action="store_true", help="put tables or figures in docs/")
    group = parser.add_argument_group("run, which goes on from where it was stopped")
    group.add_argument("--jobs", type=int, default=1, help="processes, of one thread each")
    group.add_argument("--minutes", type=float, default=math.inf, help="then start no new repeat")
    group.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
    files = ", ".join(f"{name}.csv" for name in UCI_SETS)
    group.add_argument("--uci", metavar="FOLDER", help=f"holds {files}, with the labels last")
    return parser


def main(argv=None):
    arguments = command_line().parse_args(argv)
    setting, output = SETTINGS[arguments.setting], arguments.output or RESULTS / arguments.setting
    if arguments.command == "run":
        _check_uci(arguments.uci)
        jobs = [job for job in plan(setting, arguments.uci) if job.experiment in arguments.only]
        ran = run(jobs, output, arguments.jobs, arguments.minutes)
        print(f"Ran {ran} of {len(jobs)} jobs. Results: {output}")
    elif arguments.command == "figures":
        output.mkdir(parents=True, exist_ok=True)
        for path in draw(output, setting.small.values):
            print(shutil.copy(path, DOCS / "images") if arguments.write else path)
    elif output.is_dir():
        sections, remarks = report(output)
        print(*(f"## {name}\n\n{text}" for name, text in sections.items()), *remarks, sep="\n\n")
        for page in ("paper.md", "svm.md") if arguments.write else ():
            rewrite(DOCS / page, sections)
    else:
        raise ModelError(f"There are no results in {output}. Use the command run first.")


def _check_uci(folder):
    """Now, rather than part of the way through a long run."""
    if folder is None:
        print("Table 6 is left out: name the data's folder with --uci.")
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for name in UCI_SETS:
            read_uci(folder, name)
    for warning in caught:
        print(f"warning: {warning.message}", file=sys.stderr)


if __name__ == "__main__":
    try:
        main()
    except ModelError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command goes on from here.")
