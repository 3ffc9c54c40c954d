"""What has to be done between the programs of a Quantum ESPRESSO run. It needs only Python's standard library.

python3 between_steps.py eps PH_OUTPUT          writes eps.dat
python3 between_steps.py merge SEED BLOCK...    joins the blocks' U matrices and centres for kcw.x
"""

import re
import sys
from pathlib import Path

Matrices = list[tuple[list[str], list[list[tuple[str, str]]]]]  # for each k: its coordinates, and the columns


def write_eps(output: str) -> None:
    rows = Path(output).read_text().rpartition("Dielectric constant in cartesian axis")[2]
    Path("eps.dat").write_text("".join(row + "\n" for row in re.findall(r"\((.*)\)", rows)[:3]))


def read(path: Path) -> Matrices:
    words = iter(path.read_text().partition("\n")[2].split())
    points, columns, rows = (int(next(words)) for _ in range(3))
    return [
        ([next(words) for _ in range(3)], [[(next(words), next(words)) for _ in range(rows)] for _ in range(columns)])
        for _ in range(points)
    ]


def write_block_diagonal(path: Path, blocks: list[Matrices]) -> None:
    heights = [len(block[0][1][0]) for block in blocks]
    lines = ["merged blocks", f"{len(blocks[0])} {sum(len(block[0][1]) for block in blocks)} {sum(heights)}"]
    for at_k in zip(*blocks):  # noqa: B905 (this script also runs on Pythons older than 3.10)
        lines += ["", " ".join(at_k[0][0])]
        for i, (_, columns) in enumerate(at_k):
            for column in columns:
                padded = [("0", "0")] * sum(heights[:i]) + column + [("0", "0")] * sum(heights[i + 1 :])
                lines += [f"{float(real):15.10f}{float(imag):+15.10f}" for real, imag in padded]
    path.write_text("\n".join(lines) + "\n")


def merge(seed: str, blocks: list[str]) -> None:
    rotations = [read(Path(f"{block}_u.mat")) for block in blocks]
    write_block_diagonal(Path(f"{seed}_u.mat"), rotations)
    paths = [Path(f"{block}_u_dis.mat") for block in blocks]
    if any(path.exists() for path in paths):
        subspaces = []
        for i, path in enumerate(paths):
            size = range(len(rotations[i][0][1]))
            identity = [[(str(int(m == n)), "0") for m in size] for n in size]
            subspaces.append(read(path) if path.exists() else [(k, identity) for k, _ in rotations[i]])
        write_block_diagonal(Path(f"{seed}_u_dis.mat"), subspaces)
    files = [Path(f"{block}_centres.xyz").read_text().splitlines()[2:] for block in blocks]
    lines = [line for file in files for line in file if line.startswith("X ")]
    lines += [line for line in files[0] if not line.startswith("X ")]
    Path(f"{seed}_centres.xyz").write_text("\n".join([str(len(lines)), "merged blocks", *lines]) + "\n")


if __name__ == "__main__":
    if sys.argv[1] == "eps":
        write_eps(sys.argv[2])
    else:
        merge(sys.argv[2], sys.argv[3:])
