"""One timed fit, by whichever ``r2rils_dist`` is on the path: ``python one_fit.py DATA.npz RANK OPTIONS``.

A short fit of a slice of the entries comes first, and loads or compiles the kernels.
"""

import json
import sys
import time
import warnings

import numpy as np

import r2rils_dist as rd

WARM_ENTRIES = 250_000  # enough for several blocks, so that all that a large fit needs is loaded

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    arrays, rank, options = tuple(np.load(sys.argv[1]).values()), int(sys.argv[2]), json.loads(sys.argv[3])
    train, test = arrays[:3], arrays[3:]
    warm = tuple(array[:WARM_ENTRIES] for array in train)
    rd.complete(warm, rank, progress=False, **options | {"max_iter": 3})
    began, cpu_began = time.perf_counter(), time.process_time()
    model = rd.complete(train, rank, progress=False, **options)
    result = {"seconds": time.perf_counter() - began, "CPU seconds": time.process_time() - cpu_began}
    result |= {"iterations": model.report.iterations, "error": model.evaluate(test).rmse}
    print(json.dumps(result))
