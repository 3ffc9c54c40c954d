"""Koopmans (KI) band structures from a crystal structure.

>>> result = minikcw.run(ase.build.bulk("Si"), kmesh=(4, 4, 4))
>>> result.ki.gap_ev, result.orbitals[0].alpha

`__init__.pyi` lists the public names. They are imported when first used, which keeps the command line quick to start.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
