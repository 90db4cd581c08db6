"""A private CA, and the certificates that it signs."""

import subprocess

from tests.support.tools import require


def make_certificate(directory, name, signed_by=None, address=None, key_usage=True):
    """Writes NAME.crt and NAME.key. With no signer it is a CA."""
    command = [require("openssl"), "req", "-x509", "-nodes", "-days", "2", "-subj", f"/CN={name}"]
    command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"]
    command += ["-out", f"{name}.crt", "-keyout", f"{name}.key"]
    if signed_by:
        command += ["-CA", f"{signed_by}.crt", "-CAkey", f"{signed_by}.key"]
        command += ["-addext", "basicConstraints=critical,CA:FALSE"]
    elif key_usage:
        command += ["-addext", "keyUsage=critical,keyCertSign"]
    if address:
        command += ["-addext", f"subjectAltName=IP:{address}"]
    subprocess.run(command, cwd=directory, check=True, capture_output=True)
