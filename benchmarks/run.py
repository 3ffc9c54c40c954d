"""Times minikcw, stage by stage, beside Quantum ESPRESSO or beside another commit. Use a quiet machine.

python benchmarks/run.py                      beside the recorded times of QE 7.5, scaled by a yardstick if possible
python benchmarks/run.py --qe ~/q-e/bin       beside that installation, run now (kcw.x too, where it is present)
python benchmarks/run.py --against 3e4a084    beside that commit, on larger cells and molecules
python benchmarks/run.py --only alone --cases CsPbBr3-Pnma CsPbBr3-Pnma-sketch
python benchmarks/run.py --only accurate first-run --against 81e6ad7 --cores 1
python benchmarks/run.py --only start-up workers meshes ranks
python benchmarks/run.py --only estimates scan --cores 1
python benchmarks/run.py --only hybrids --qe ~/q-e/bin
"""

import argparse
import compileall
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
from typing import Any

import wide

import minikcw
from minikcw.io.settings import LESS_SCREENING
from minikcw.io.toml_writer import to_toml
from minikcw.planning.cost import estimate
from minikcw.report.summary import aligned

HERE = Path(__file__).parent
REFERENCE = HERE.parent / "tests" / "reference"
BASELINE = json.loads((HERE / "baseline.json").read_text())
# Each case is the arguments of `minikcw run`.
CASES: dict[str, list[object]] = {
    **{name: [REFERENCE / name / "input.toml"] for name in BASELINE["seconds"]},
    **{path.stem: [path, "--quality", "quick"] for path in sorted(HERE.glob("structures/*"))},
    **{path.stem: [path] for path in sorted(HERE.parent.glob("examples/paper-*.toml"))},
}
CASES |= {f"{name}-sketch": [*CASES[name], "--sketch"] for name in ("Cu2O", "CsPbBr3-Pnma")}
ACCURATE = ["Si", "GaAs", "ZnS-zb", "CdTe", "PbS", "SrTiO3"]
ALL_SCREENING = dict.fromkeys(LESS_SCREENING, False)
USUAL = ["si-444", "lif-333", "gaas-222", "zno-222"]
LARGER = ["MgF2", "CsPbBr3", "quartz", "Cu2O", "CO2", "C6H6", "paper-gaas", "paper-zno"]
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


def measured(case: str, out: Path, *options: object, **environment: str) -> dict[str, float]:
    """The time of each stage and of the whole process, and the peak memory. A finished run in `out` is not repeated."""
    if not (times := out / "times.json").exists():
        shutil.rmtree(out, ignore_errors=True)
        out.mkdir(parents=True)
        command = [sys.executable, "-m", "minikcw", "run", *CASES[case], "--out", out, *options]
        before, wall, after = os.times(), timed(command, out, **environment), os.times()
        times.write_text(json.dumps({"whole": wall, "processor": sum(after[2:4]) - sum(before[2:4])}))
    result = json.loads((out / "results.json").read_text())
    return result["seconds"] | json.loads(times.read_text()) | {"MB": result["peak_memory_mb"]}


def ours(case: str, *options: object, repeat: int = 1, **environment: str) -> dict[str, float]:
    """The least of each measure over fresh runs."""
    with tempfile.TemporaryDirectory() as name:
        runs = [measured(case, Path(name, str(i)), *options, **environment) for i in range(repeat)]
    return {key: min(run[key] for run in runs) for key in runs[0]}


def fortran_library() -> dict[str, str]:
    """The environment that preloads the system's libgfortran, which tolerates the format on which irr_bz stops."""
    found = sorted(path for pattern in ("lib*/", "lib/*/") for path in Path("/usr").glob(pattern + "libgfortran.so.5"))
    return {"LD_PRELOAD": str(found[0])} if found else {}


def theirs(case: str, programs: Path, cores: int, mpirun: str) -> dict[str, float]:
    """The steps of the exported run.sh, timed one by one. kcw.x keeps its fastest settings, or the benchmark stops."""
    environment = ONE_THREAD | {"PATH": f"{programs.absolute()}{os.pathsep}{os.environ['PATH']}"}
    environment |= {"LAUNCH": f"{mpirun} -n {cores}", "POOLS": f"-nk {cores}"} if cores > 1 else {}
    seconds: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        minikcw.export_qe(REFERENCE / case / "input.toml", folder)
        script = (folder / "run.sh").read_text().replace('cd "$(dirname "$0")"\n', "")  # each step starts in the folder
        functions, first, rest = script.partition("run pw.x")
        for line in (first + rest).splitlines():
            step = re.search(r" (scf|eps|nscf|block|kcw-\w+)", line)
            if step and ("kcw" not in line or (programs / "kcw.x").exists()):
                command = functions + line.partition(" || without_symmetry")[0]
                try:
                    wall = timed(command, folder, **environment)
                except SystemExit as failure:
                    if "Missing comma between descriptors" not in str(failure):
                        raise
                    wall = timed(command, folder, **environment | fortran_library())
                seconds[QE_STAGES[step[1]]] = seconds.get(QE_STAGES[step[1]], 0) + wall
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
    elif seconds := yardstick():
        scale = seconds / BASELINE["yardstick_seconds"]
        print(f"Beside the recorded baseline, times {scale:.2f}: the yardstick took {seconds:.1f} s here.")
    else:
        print("Beside the recorded baseline, from another machine and not scaled (the yardstick needs QE 6.7).")
    table = [["seconds", "", *STAGES, "whole", "peak MB"]]
    for case in args.cases or USUAL:
        if case not in BASELINE["seconds"]:
            sys.exit(f"{case} is no case for Quantum ESPRESSO. Give --against COMMIT, or --only alone.")
        mine = ours(case, "--workers", args.cores, repeat=args.repeat)
        recorded = {stage: scale * wall for stage, wall in BASELINE["seconds"][case].items()}
        other = theirs(case, args.qe, args.cores, args.mpirun) if args.qe else recorded
        if "screening" in other:
            other["whole"] = sum(other.values())
        keys = (*STAGES, "whole")
        table.append([case, "minikcw", *(f"{mine[key]:.2f}" for key in keys), f"{mine['MB']:.0f}"])
        table.append(["", "QE", *(f"{other[key]:.1f}" if key in other else "–" for key in keys), ""])
        table.append(["", "ratio", *(f"{other[key] / mine[key]:.1f}" if key in other else "–" for key in keys), ""])
    print(aligned(table))


def checked_out(commit: str, folder: Path) -> dict[str, str]:
    """The environment in which Python imports that commit's minikcw, with its loops compiled."""
    if not (folder / "minikcw").exists():
        folder.mkdir(parents=True, exist_ok=True)
        timed(["git", "archive", "--output", folder / "source.tar", commit], HERE.parent)
        shutil.unpack_archive(folder / "source.tar", folder)
        compileall.compile_dir(folder / "minikcw", quiet=1)
    ours("si-333", **(environment := {"PYTHONPATH": str(folder)}))
    return environment


def earlier(args: argparse.Namespace) -> dict[str, dict[str, str]]:
    """The environment of the commit that --against names, if any."""
    return {args.against: checked_out(args.against, args.keep / args.against / "source")} if args.against else {}


def accurate(args: argparse.Namespace) -> None:
    """--method accurate from the structure alone, its --gap-only, and what its shortcuts do to the levels."""

    def seconds(side: str, case: str, *flags: str, **environment: str) -> str:
        run = measured(case, args.keep / side / case, "--workers", args.cores, *flags, **environment)
        return f"{run['whole']:.1f}"

    def earlier_seconds(side: str, case: str) -> str:
        """That commit may fail on a solid, and is then not tried again."""
        if not (failure := args.keep / side / f"{case}.failed").exists():
            try:
                return seconds(side, case, **sides[side])
            except SystemExit as error:
                failure.write_text(str(error))
        return "fails"

    sides = earlier(args)
    table = [["", *(f"{side} (s)" for side in sides), "now (s)", "--gap-only (s)", "no shortcuts (s)"]]
    table[0] += ["gap (eV)", "its change", "largest of a block's mean"]
    for name in args.solids:
        usual, slow = f"accurate-{name}", f"all-screening-{name}"
        wide.structure(name).write(args.keep / f"{name}.vasp")
        for case, keys in ((usual, {}), (slow, {"screening": ALL_SCREENING})):
            CASES[case] = [path := args.keep / f"{case}.toml"]
            path.write_text(to_toml({"method": "accurate", "structure": {"file": f"{name}.vasp"}, **keys}))
        times = [earlier_seconds(side, usual) for side in sides]
        times += [seconds("now", usual), seconds("gap-only", usual, "--gap-only"), seconds("now", slow)]
        short, whole = (minikcw.Result.load(args.keep / "now" / case) for case in (usual, slow))
        moves = [a.ki_mean_ev - b.ki_mean_ev for a, b in zip(short.blocks, whole.blocks, strict=True)]
        changes = f"{short.ki.gap_ev - whole.ki.gap_ev:+.3f}", f"{max(moves, key=abs):+.3f}"
        table.append([name, *times, f"{short.ki.gap_ev:.3f}", *changes])
    print(aligned(table))


def first_run(args: argparse.Namespace) -> None:
    """examples/si.toml with nothing compiled, and then again."""
    CASES["si"] = [HERE.parent / "examples" / "si.toml"]
    table = [["", "first run (s)", "later (s)"]]
    for side, environment in (earlier(args) | {"now": {}}).items():
        with tempfile.TemporaryDirectory() as cache:
            runs = [ours("si", "--workers", args.cores, NUMBA_CACHE_DIR=cache, **environment) for _ in range(2)]
        table.append([side, *(f"{run['whole']:.1f}" for run in runs)])
    print(aligned(table))


def commits(args: argparse.Namespace) -> None:
    """With --against, also whether the results agree within the tolerances of `minikcw compare`."""
    sides = earlier(args)
    keys = (*STAGES, "interpolation", "whole", "processor")
    table = [["seconds", "", *keys, "peak MB", ""]]
    for case in args.cases or LARGER:
        runs = {
            side: measured(case, args.keep / side / case, "--workers", args.cores, **environment)
            for side, environment in (sides | {"now": {}}).items()
        }
        table += [[case, side, *(f"{run[k]:.1f}" for k in keys), f"{run['MB']:.0f}", ""] for side, run in runs.items()]
        if args.against:
            verdict = minikcw.compare(*(args.keep / side / case / "results.json" for side in runs))
            differing = ", ".join(row.quantity for row in verdict.rows if not row.agrees)
            ratios = [f"{runs[args.against][k] / runs['now'][k]:.1f}" if runs["now"][k] else "–" for k in keys]
            table.append(["", "ratio", *ratios, "", f"differs in {differing}" if differing else "agrees"])
    print(aligned(table))


def start_up(args: argparse.Namespace) -> None:
    print(f"minikcw --help: {min(timed([sys.executable, '-m', 'minikcw', '--help']) for _ in range(3)):.2f} s")
    print(f"si-222: {ours('si-222', repeat=3)['whole']:.1f} s")


def workers(args: argparse.Namespace) -> None:
    one, many = (ours("si-444", "--workers", n, repeat=args.repeat)["screening"] for n in (1, args.cores))
    print(f"Screening of si-444: {one:.2f} s on 1 worker, {many:.2f} s on {args.cores}: {one / many:.2f} times faster")


def meshes(args: argparse.Namespace) -> None:
    table = [["si.toml", "screening (s)", "q solved", "of", "α"]]
    for n in args.meshes:
        result = minikcw.run("example:si.toml", None, args.cores, "screening", kmesh=[n] * 3)
        assert result.screening
        counts = sum(map(bool, result.screening.iterations)), len(result.screening.iterations)
        alphas = " ".join(f"{result.orbitals[i].alpha:.5f}" for i in (0, -1))
        table.append([f"{n}³", f"{result.seconds['screening']:.1f}", *map(str, counts), alphas])
    print(aligned(table))


def ranks(args: argparse.Namespace) -> None:
    """The share of the work that rank 0 does alone, from the processor time of one worker on each rank."""
    script = "import time, minikcw.cli; minikcw.cli.main(); print('processor', time.process_time())"
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or args.mpirun
    for case in args.cases or ["paper-zno"]:
        shutil.rmtree(out := args.keep / "ranks" / case, ignore_errors=True)
        run: list[Any] = [sys.executable, "-c", script, "run", *CASES[case], "--out", out, "--workers", 1]
        start = time.perf_counter()
        done = subprocess.run(map(str, [launcher, "-n", args.cores, *run]), capture_output=True, check=True)
        busy = sorted(map(float, re.findall(rb"processor ([\d.]+)", done.stdout)))
        print(
            f"{case} on {args.cores} ranks: {time.perf_counter() - start:.0f} s. The busiest rank works for "
            f"{busy[-1]:.0f} s and the idlest for {busy[0]:.0f} s, so {(busy[-1] - busy[0]) / sum(busy):.1%} is serial."
        )


def estimates(args: argparse.Namespace) -> None:
    """The time and the memory that a run announces, beside those that it takes."""
    table = [["", "estimated (s)", "whole (s)", "ratio", "estimated (MB)", "peak (MB)"]]
    for case in args.cases or [*USUAL, *(case for case in LARGER if not case.startswith("paper"))]:
        path, *options = CASES[case]
        settings = minikcw.load_settings(path, quality=options[-1] if options else None)
        cost = estimate(minikcw.make_plan(settings), args.cores)
        run = measured(case, args.keep / "now" / case, "--workers", args.cores)
        times = f"{cost.seconds:.1f}", f"{run['whole']:.1f}", f"{cost.seconds / run['whole']:.2f}"
        table.append([case, *times, f"{cost.bytes / 1e6:.0f}", f"{run['MB']:.0f}"])
    print(aligned(table))


def scan(args: argparse.Namespace) -> None:
    """Five points against one run. A strain lowers the symmetry, so that run is of the most strained structure."""

    def processor_seconds(*arguments: object) -> float:
        before = sum(os.times()[2:4])
        timed([sys.executable, "-m", "minikcw", *arguments, "--workers", args.cores])
        return sum(os.times()[2:4]) - before

    table = [["processor seconds", "", "one run", "five points", "ratio"]]
    for source in args.scanned:
        for option, values in (("--scale", "0.99:1.01:5"), ("--strain", "xx=-0.01:0.01:5")):
            with tempfile.TemporaryDirectory() as name:
                five = processor_seconds("scan", source, option, values, "--out", name)
                single = source
                if option == "--strain":
                    structure = minikcw.Result.load(Path(name, "xx=0.01")).input["structure"]
                    given = minikcw.load_settings(source).updated(structure=structure)
                    (single := Path(name, "one.toml")).write_text(
                        to_toml(given.model_dump(mode="json", exclude_none=True))
                    )
                one = processor_seconds("run", single, "--out", Path(name, "one"))
            table.append([source, f"{option} {values}", f"{one:.1f}", f"{five:.1f}", f"{five / one:.1f}"])
    print(aligned(table))


def hybrids(args: argparse.Namespace) -> None:
    """Self-consistent HSE06 beside pw.x, which stops at its default accuracy. Both find four empty bands."""
    if not args.qe:
        sys.exit("The hybrids are timed beside pw.x. Give --qe.")
    table = [["", "minikcw (s)", "pw.x (s)", "ratio", "gap on the mesh (eV)", "pw.x's"]]
    launch = [args.mpirun, "-n", args.cores] if args.cores > 1 else []
    for path in sorted(HERE.glob("hybrids/*.toml")):
        CASES[case := f"hse06-{path.stem}"] = [path, "--stop-after", "hybrid"]
        mine = measured(case, out := args.keep / "now" / case, "--workers", args.cores)["whole"]
        if not (seconds := (folder := args.keep / "pw" / case) / "seconds").exists():
            minikcw.export_qe(path, folder)
            text = (folder / "hybrid.in").read_text()
            (folder / "hybrid.in").write_text(re.sub(r"conv_thr = .*", "conv_thr = 1e-6", text))
            command = " ".join(map(str, [*launch, args.qe.absolute() / "pw.x", "-nk", args.cores]))
            seconds.write_text(str(timed(f"{command} -in hybrid.in > hybrid.out", folder, **ONE_THREAD)))
        edges = re.findall(r"lowest unoccupied level \(ev\): +(\S+) +(\S+)", (folder / "hybrid.out").read_text())[-1]
        gaps = minikcw.Result.load(out).hybrid.gap_on_mesh_ev, float(edges[1]) - float(edges[0])
        other = float(seconds.read_text())
        table.append([path.stem, f"{mine:.1f}", f"{other:.1f}", f"{other / mine:.1f}", *(f"{g:.3f}" for g in gaps)])
    print(aligned(table))


def main() -> None:
    parts = {"cases": cases, "alone": commits, "start-up": start_up, "workers": workers, "meshes": meshes}
    parts |= {"ranks": ranks, "estimates": estimates, "scan": scan, "hybrids": hybrids}
    parts |= {"accurate": accurate, "first-run": first_run}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=parts)
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--solids", nargs="+", choices=wide.SOLIDS, default=ACCURATE, metavar="NAME")
    parser.add_argument("--qe", type=Path, help="the folder that holds pw.x")
    parser.add_argument("--mpirun", default="mpirun", help="the launcher that belongs to that QE")
    parser.add_argument("--against", metavar="COMMIT", help="time against this commit")
    parser.add_argument("--keep", type=Path, help="a folder for the runs of --against and `alone`, which then resume")
    parser.add_argument("--meshes", nargs="+", type=int, default=[4, 6, 8, 10])
    parser.add_argument("--scanned", nargs="+", default=["example:Si.cif"], metavar="INPUT", help="for `scan`")
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--repeat", type=int, default=2, help="runs of minikcw beside QE, of which the fastest counts")
    args = parser.parse_args()
    ours("si-333")  # compiles the loops
    with tempfile.TemporaryDirectory() as name:
        args.keep = (args.keep or Path(name)).absolute()
        args.keep.mkdir(parents=True, exist_ok=True)
        for part in args.only or (["alone"] if args.against else ["cases", "start-up", "first-run", "workers"]):
            parts[part](args)


if __name__ == "__main__":
    main()
