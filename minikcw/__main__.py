from minikcw.cli import entry_point

entry_point()
