"""Effective draws a second of the factor model's two samplers, search and warm-up included.

On the reference case where MATSS_DATA names its folder, and otherwise on the simulated panel.
"""

import os
from argparse import Namespace

from studies import mixing
from studies.panels import load_panel


def run(options: Namespace) -> None:
    case = "reference" if "MATSS_DATA" in os.environ else "simulated"
    length = {"draws": 10, "tune": 10, "starts": 1} if options.quick else {}
    print(f"\n{case}")
    panel = load_panel(case)
    mixing.compare_gibbs(panel, mixing.run(panel, "nuts", 1, **length), 1, **length)
