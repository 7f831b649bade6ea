"""Runs inside a peer's environment: answer the pickled call in a file, timing it without imports."""

import importlib
import pickle
import sys
import time
import warnings
from pathlib import Path

warnings.simplefilter("ignore")
exchange = Path(sys.argv[1])
module, function, args = pickle.loads(exchange.read_bytes())
call = getattr(importlib.import_module(module), function)
started = time.perf_counter()
result = call(*args)
exchange.write_bytes(pickle.dumps((result, time.perf_counter() - started)))
