"""Xet's content store, for the stand-in Hub, as huggingface.co/docs/xet specifies it."""

import json
import struct
from dataclasses import dataclass, field

import lz4.frame
import numpy as np

_RECORD = 48
_HAS_VERIFICATION, _HAS_DIGEST = 1 << 31, 1 << 30


def _name(raw):
    """A hash is written as four little-endian words."""
    return "".join(f"{word:016x}" for word in struct.unpack("<4Q", raw))


def _chunks(xorb):
    place = 0
    while place < len(xorb) and xorb[place] == 0:  # a footer starts otherwise
        packed, scheme = int.from_bytes(xorb[place + 1 : place + 4], "little"), xorb[place + 4]
        chunk = xorb[place + 8 : place + 8 + packed]
        chunk = lz4.frame.decompress(chunk) if scheme else chunk
        if scheme == 2:  # every fourth byte was put together
            order = np.argsort(np.arange(len(chunk)) % 4, kind="stable")
            chunk = np.frombuffer(chunk, np.uint8)[np.argsort(order)].tobytes()
        yield chunk
        place += 8 + packed


@dataclass
class Store:
    xorbs: dict = field(default_factory=dict)
    files: dict = field(default_factory=dict)  # each as its chunks

    def add_xorb(self, name, content):
        self.xorbs[name] = list(_chunks(content))

    def add_shard(self, shard):
        """A shard lists files, each as runs of the chunks in xorbs."""
        place = _RECORD
        while shard[place : place + 32] != b"\xff" * 32:
            raw, flags, count = struct.unpack_from("<32sII", shard, place)
            chunks = []
            for k in range(1, count + 1):
                xorb, _, _, start, end = struct.unpack_from("<32s4I", shard, place + k * _RECORD)
                chunks += self.xorbs[_name(xorb)][start:end]
            self.files[_name(raw)] = chunks
            extra = count * bool(flags & _HAS_VERIFICATION) + bool(flags & _HAS_DIGEST)
            place += _RECORD * (1 + count + extra)

    def name_of(self, content):
        return next((k for k, chunks in self.files.items() if b"".join(chunks) == content), None)

    def packed(self, name):
        """The file as one xorb, uncompressed."""
        sized = ((len(chunk).to_bytes(3, "little"), chunk) for chunk in self.files[name])
        return b"".join(b"\0" + size + b"\0" + size + chunk for size, chunk in sized)

    def reconstruction(self, name, url):
        chunks = {"start": 0, "end": len(self.files[name])}
        size, last = sum(map(len, self.files[name])), len(self.packed(name)) - 1
        source = {"range": chunks, "url": url, "url_range": {"start": 0, "end": last}}
        plan = {"offset_into_first_range": 0, "fetch_info": {name: [source]}}
        plan["terms"] = [{"hash": name, "unpacked_length": size, "range": chunks}]
        return json.dumps(plan).encode()
