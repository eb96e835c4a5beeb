"""Small certificates, and files that are altered and then given a fresh checksum."""

import functools
import hashlib
import io
import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
import oracle

from pymc_exactbox._certificate import Certificate
from pymc_exactbox.bounds.posterior import reduce_posterior
from pymc_exactbox.certificate.enclose import enclose
from pymc_exactbox.certificate.record import Origin

# Simulated: three scales of `oracle.random_model("slopes", 0, n=56, flat=True)`. Never rewrite it.
FIXTURE = Path(__file__).with_name("format_1.xb")
SIGNATURE = b"pymc-exactbox certificate sha256:"


def certify(model, max_boxes=400, rtol=0.01):
    origin = Origin(("A note on τ.",), {"y": "ab" * 32})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "certify stopped")
        return Certificate(
            enclose(reduce_posterior(model)[1], model.scales, origin, rtol, max_boxes)
        )


@functools.cache
def example(kind, max_boxes=400):
    model = oracle.random_model(kind, 1, n=10, flat=True)
    return model, certify(model, max_boxes)


def sealed(content):
    return content[:-64] + hashlib.sha256(content[:-64]).hexdigest().encode()


def read(path):
    """The header and the arrays, by standard tools alone."""
    with np.load(path, allow_pickle=False) as archive:
        members = dict(archive)
    return json.loads(members.pop("certificate.json")), members


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def write(path, header, arrays, compression=zipfile.ZIP_STORED):
    """The header and each array may be raw bytes."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", compression) as archive:
        archive.comment = SIGNATURE + bytes(64)
        text = header if isinstance(header, bytes) else json.dumps(header)
        archive.writestr("certificate.json", text)
        for name, array in arrays.items():
            archive.writestr(f"{name}.npy", array if isinstance(array, bytes) else npy(array))
    return put(path, sealed(stream.getvalue()))


def put(path, content):
    # Overwriting makes some file systems wait for the disk.
    path.unlink(missing_ok=True)
    path.write_bytes(content)
    return path
