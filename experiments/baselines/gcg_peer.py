"""Run GCG on a file, and print its bounds and its seconds as JSON.

It needs an environment of its own, with `pygcgopt==0.4.0` and `pyscipopt==5.2.1`.
Usage: gcg_peer.py FILE SECONDS NODES
"""

import json
import sys
import time

import pygcgopt

if __name__ == "__main__":
    path, seconds, nodes = sys.argv[1:]
    gcg = pygcgopt.Model()
    gcg.hideOutput()
    gcg.readProblem(path)
    gcg.setParam("limits/time", float(seconds))
    gcg.setParam("limits/nodes", int(nodes))
    started = time.perf_counter()
    gcg.optimize()
    spent = time.perf_counter() - started
    print("\n" + json.dumps([gcg.getDualbound(), gcg.getPrimalbound(), spent]))
