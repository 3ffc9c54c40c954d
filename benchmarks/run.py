"""Times minikcw, stage by stage, beside Quantum ESPRESSO. Use a quiet machine.

python benchmarks/run.py                      beside the recorded times of QE 7.5, scaled by a yardstick if possible
python benchmarks/run.py --qe ~/q-e/bin       beside that installation, run now (kcw.x too, where it is present)
python benchmarks/run.py --only start-up workers meshes
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import minikcw
from minikcw.report.summary import aligned

HERE = Path(__file__).parent
REFERENCE = HERE.parent / "tests" / "reference"
BASELINE = json.loads((HERE / "baseline.json").read_text())
STAGES = ("scf", "dielectric", "nscf", "wannier", "densities", "screening", "hamiltonian")
QE_STAGES = {"scf": "scf", "eps": "dielectric", "nscf": "nscf", "block": "wannier", "kcw-wann2kcw": "densities",
             "kcw-screen": "screening", "kcw-ham": "hamiltonian"}  # fmt: skip
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def timed(command: Sequence[object] | str, folder: Path | None = None, **environment: str) -> float:
    shell, start = isinstance(command, str), time.perf_counter()
    arguments = command if isinstance(command, str) else [str(part) for part in command]
    done = subprocess.run(arguments, cwd=folder, env=os.environ | environment, shell=shell, capture_output=True)
    if done.returncode:
        sys.exit(f"{arguments} failed:\n{done.stderr.decode()[-2000:]}")
    return time.perf_counter() - start


def ours(case: str, *options: object, repeat: int = 1, **environment: str) -> dict[str, float]:
    """The least time of each stage and of the whole process, over fresh runs, and the peak memory."""
    runs = []
    for _ in range(repeat):
        with tempfile.TemporaryDirectory() as out:
            command = [sys.executable, "-m", "minikcw", "run", REFERENCE / case / "input.toml", "--out", out, *options]
            wall = timed(command, **environment)
            result = json.loads(Path(out, "results.json").read_text())
        runs.append(result["seconds"] | {"whole": wall, "MB": result["peak_memory_mb"]})
    return {key: min(run[key] for run in runs) for key in runs[0]}


def theirs(case: str, programs: Path, cores: int, mpirun: str) -> dict[str, float]:
    """The steps of the exported run.sh, timed one by one."""
    path = f"{programs.absolute()}{os.pathsep}{os.environ['PATH']}"
    launch = {"LAUNCH": f"{mpirun} -n {cores}", "POOLS": f"-nk {cores}"} if cores > 1 else {}
    seconds: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        minikcw.export_qe(REFERENCE / case / "input.toml", folder)
        lines = (folder / "run.sh").read_text().splitlines()
        (function,) = (line for line in lines if line.startswith("run()"))
        for line in lines[lines.index(function) + 1 :]:
            step = re.search(r" (scf|eps|nscf|block|kcw-\w+)", line)
            if step and ("kcw" not in line or (programs / "kcw.x").exists()):
                stage = QE_STAGES[step[1]]
                wall = timed(f"{function}\n{line}", folder, PATH=path, **launch, **ONE_THREAD)
                seconds[stage] = seconds.get(stage, 0) + wall
    return seconds


def yardstick() -> float | None:
    """Seconds for QE 6.7 on one core to find ε∞ of si-444, if that version is installed."""
    if not (shutil.which("pw.x") and shutil.which("ph.x")):
        return None
    with tempfile.TemporaryDirectory() as name:
        minikcw.export_qe(REFERENCE / "si-444" / "input.toml", name)
        seconds = timed("pw.x -in eps-scf.in > scf.out && ph.x -in eps-ph.in", Path(name), **ONE_THREAD)
        return seconds if "v.6.7" in Path(name, "scf.out").read_text() else None


def cases(args: argparse.Namespace) -> None:
    scale = 1.0
    if args.qe:
        print(f"Beside the Quantum ESPRESSO in {args.qe}, run now on {args.cores} MPI ranks.")
    elif measured := yardstick():
        scale = measured / BASELINE["yardstick_seconds"]
        print(f"Beside the recorded baseline, times {scale:.2f}: the yardstick took {measured:.1f} s here.")
    else:
        print("Beside the recorded baseline, from another machine and not scaled (the yardstick needs QE 6.7).")
    table = [["seconds", "", *STAGES, "whole", "peak MB"]]
    for case in args.cases:
        mine = ours(case, "--workers", args.cores, repeat=args.repeat)
        recorded = {stage: seconds * scale for stage, seconds in BASELINE["seconds"][case].items()}
        other = theirs(case, args.qe, args.cores, args.mpirun) if args.qe else recorded
        if "screening" in other:
            other["whole"] = sum(other.values())
        keys = (*STAGES, "whole")
        table.append([case, "minikcw", *(f"{mine[key]:.2f}" for key in keys), f"{mine['MB']:.0f}"])
        table.append(["", "QE", *(f"{other[key]:.1f}" if key in other else "–" for key in keys), ""])
        table.append(["", "ratio", *(f"{other[key] / mine[key]:.1f}" if key in other else "–" for key in keys), ""])
    print(aligned(table))


def start_up(args: argparse.Namespace) -> None:
    print(f"minikcw --help: {min(timed([sys.executable, '-m', 'minikcw', '--help']) for _ in range(3)):.2f} s")
    with tempfile.TemporaryDirectory() as cache:
        first, later = (ours("si-222", repeat=n, NUMBA_CACHE_DIR=cache)["whole"] for n in (1, 3))
    print(f"si-222: {later:.1f} s once compiled, and {first - later:.1f} s more on the first run")


def workers(args: argparse.Namespace) -> None:
    one, many = (ours("si-444", "--workers", n, repeat=args.repeat)["screening"] for n in (1, args.cores))
    print(f"Screening of si-444: {one:.2f} s on 1 worker, {many:.2f} s on {args.cores}: {one / many:.2f} times faster")


def meshes(args: argparse.Namespace) -> None:
    quick = {"screening": {"tolerance": 1e-3}, "bands": {"path": "GX", "path_points": 4}, "output": {"report": False}}
    series = minikcw.converge("example:si.toml", range(3, 9), None, args.keep, args.cores, **quick)
    table = [["si.toml", "screening (s)", "µs per N_k·N_q"]]
    for label, result in series.results.items():
        seconds = result.seconds["screening"]
        table.append([label, f"{seconds:.1f}", f"{seconds / len(result.kpoints) ** 2 * 1e6:.0f}"])
    print(aligned(table))


def main() -> None:
    parts = {"cases": cases, "start-up": start_up, "workers": workers, "meshes": meshes}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=parts, default=["cases", "start-up", "workers"])
    usual = ["si-444", "lif-333", "gaas-222", "zno-222"]
    parser.add_argument("--cases", nargs="+", choices=BASELINE["seconds"], default=usual)
    parser.add_argument("--qe", type=Path, help="the folder that holds pw.x")
    parser.add_argument("--mpirun", default="mpirun", help="the launcher that belongs to that QE")
    parser.add_argument("--keep", type=Path, help="a new folder in which to keep the runs of `meshes`")
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--repeat", type=int, default=2, help="runs of minikcw, of which the fastest counts")
    args = parser.parse_args()
    ours("si-333")  # compiles the loops
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
