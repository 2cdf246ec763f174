"""What lets runs go on in several threads of one process.

pandas, pandapower, numba and matplotlib swap the process's warning filters for a moment, and keep caches
without locks. Two threads that do so at the same time can leave every warning switched off. So gridseek calls
these libraries under one lock: while a run is set up, checked and written. Its steps need no lock.
"""

import threading

LIBRARIES = threading.RLock()
