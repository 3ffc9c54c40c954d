"""Drawing the band plot in a second process, for the command line.

Importing matplotlib takes about as long as computing a small crystal, and this way it happens on another core.
"""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Painter = Callable[[str], bytes]  # from results.json to a PNG, which is empty if the process failed


@contextmanager
def background_painter() -> Iterator[Painter]:
    """The process also ends when this one is killed, since its input then closes."""
    command = [sys.executable, "-P", "-m", __name__]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            yield lambda results: process.communicate(results.encode())[0]
        finally:
            process.kill()


if __name__ == "__main__":
    import os

    from minikcw.io.results import Results
    from minikcw.report import plots

    Results.model_rebuild()
    (blank := plots.NotebookFigure((1, 1))).add_subplot()
    plots.png(blank)  # loads the fonts
    sys.stdout.buffer.write(plots.png(plots.band_figure(Results.model_validate_json(sys.stdin.buffer.read()))))
    sys.stdout.flush()
    os._exit(0)
