"""Runs streamcast under a system call filter, as systemd would, but dies at the first offence.

Usage: confined.py CALL,CALL,... ARGUMENT...
"""

import ctypes
import os
import sys

KILL_PROCESS, ALLOW = ctypes.c_uint32(0x80000000), ctypes.c_uint32(0x7FFF0000)

seccomp = ctypes.CDLL("libseccomp.so.2")
seccomp.seccomp_init.restype = ctypes.c_void_p
rules = ctypes.c_void_p(seccomp.seccomp_init(KILL_PROCESS))
for call in sys.argv[1].split(","):
    # A call that this architecture lacks is refused here, and needs no rule.
    seccomp.seccomp_rule_add(rules, ALLOW, seccomp.seccomp_syscall_resolve_name(call.encode()), 0)
assert seccomp.seccomp_load(rules) == 0
os.execv(sys.executable, [sys.executable, "-m", "streamcast", *sys.argv[2:]])
