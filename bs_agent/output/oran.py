"""Beams as O-RAN 7.2x C-plane messages in a pcap file: section type 1, with the weights in extension 1 or 11.

The layout follows Wireshark's dissector, packet-oran.c. Every field is big-endian, and these are their bits:

    Ethernet      two addresses, type 0xAEFE
    eCPRI         0x10, message type 2, payload length 16, eAxC 16, sequence 8, 0x80
    Header        downlink 1, version 3, filter 4, frame 8, subframe 4, slot 6, symbol 6, sections 8, type 8, 0 16
    Section       id 12, 0 2, startPrbc 10, numPrbc 8, reMask 12, numSymbol 4, extended 1, beamId 15
    Extension 1   type 8, words 8, bfwCompHdr 8, exponent 8, I and Q of each antenna
    Extension 11  type 8, words 16, 0 8, numBundPrb 8, bfwCompHdr 8, and for each bundle: exponent 8, beamId 16, I and Q

A weight is mantissa · 2^exponent / 2^(bits − 1 + 15) of the full scale. O-RAN's reference library, xran, shifts each
mantissa into a 16-bit integer instead. So under its profile a weight is mantissa · 2^exponent / 2^15.

So xran rounds a very weak beam to 2^−15 of the full scale. Its messages have one section, of at most 64 bundles.
A frame exceeds 1,500 bytes only if a single beam does.
"""

import math
import struct
from collections.abc import Iterator
from itertools import count

import numpy as np

from vhetnet.bs_agent.local.release import Release
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.radio.transmitter import block_floating_point
from vhetnet.common.settings.beams import MOST_BITS, MOST_PRBS, OranSettings

LARGEST_EXPONENT, BLOCK_FLOATING_POINT = 15, 1
MOST_IN_A_BYTE, MOST_BEAM_IDS, SECTION_IDS = 255, 2**15 - 1, 2**12
WIDEST_CARRIER_PRBS = 273
EVERY_ELEMENT_OF_A_SLOT = 0xFFF << 4 | 14  # reMask and numSymbol
XRAN_BITS, XRAN_ANTENNAS, XRAN_BUNDLES = (8, 9, 10, 12), (8, 16, 32, 64), 64
"""What xran's decoder takes, and the bundles of a section that it has room for."""
EXTENDED, DOWNLINK_VERSION_1 = 0x8000, 0x90

PCAP_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 1 << 18, 1)  # microseconds, Ethernet
ETHERNET = bytes.fromhex("020000000002 020000000001 aefe")  # locally administered addresses: the RU's and the DU's
SHORTEST_FRAME = 60
HEADERS = struct.Struct(">BBHHBB BBHBBH")  # eCPRI's and the C-plane's
SECTION = struct.Struct(">IHH")
SECTION_BYTES = 1500 - HEADERS.size
"""The room for sections in an ordinary Ethernet frame. A single beam that needs more gets a jumbo frame."""


class CPlane:
    """Lays out the beams of one station. The constructor refuses what the fields of a section cannot hold."""

    def __init__(
        self, settings: OranSettings, weight_bits: int | None, antennas: int, users: int, subcarriers: int
    ) -> None:
        self._for_xran = settings.profile == "xran"
        if self._for_xran:
            self._bits = _bits_for_xran(settings.bits, weight_bits, antennas)
        else:
            self._bits = settings.bits or min(weight_bits or MOST_BITS, MOST_BITS)
        self._compression = self._bits % MOST_BITS << 4 | BLOCK_FLOATING_POINT
        self._beam_bytes = math.ceil(2 * antennas * self._bits / 8)
        most_antennas = (4 * MOST_IN_A_BYTE - 4) * 8 // (2 * self._bits)
        self._extension = settings.extension or (1 if subcarriers == 1 and antennas <= most_antennas else 11)
        if self._extension == 11:
            most_antennas = (2**16 - 64) * 8 // (2 * self._bits)
        if antennas > most_antennas:
            raise InputError(
                f"O-RAN's extension {self._extension} holds 1 to {most_antennas} antennas at {self._bits} bits, and "
                f"this station has {antennas}; lower oran.bits{', or set oran.extension = 11' * (self._extension == 1)}"
            )
        self._is_whole_band = settings.prbs is None and subcarriers == 1 and self._extension == 1
        flat_prbs = 1 if self._is_whole_band else WIDEST_CARRIER_PRBS
        self._prbs = settings.prbs or (subcarriers if subcarriers > 1 else flat_prbs)
        self._bundle_prbs = _bundle_prbs(self._prbs, subcarriers)
        self._bundles = math.ceil(self._prbs / self._bundle_prbs)
        if users * self._bundles > MOST_BEAM_IDS:
            raise InputError(
                f"O-RAN numbers 1 to {MOST_BEAM_IDS} beams, and {users} users on {self._bundles} bundles of resource "
                "blocks need more; use fewer subcarriers, or set users_per_station"
            )

    def capture(self, release: Release, time_s: float) -> bytes:
        """A pcap file, with the messages of one user after those of the other. The eAxC is the user's column."""
        assert release.full_scale is not None
        exponents, mantissas = self._compressed(self._by_bundle(np.atleast_3d(release.beams)) / release.full_scale)
        stamp, records, section_ids = divmod(int(time_s * 1e6), 10**6), [PCAP_HEADER], count(1)
        for column, user in enumerate(release.users or range(len(exponents))):
            sections = self._sections(exponents[column], mantissas[column], 1 + column * self._bundles, section_ids)
            for sequence, group in enumerate(_in_frames(sections, one_each=self._for_xran)):
                body = b"".join(group)
                ecpri = 0x10, 2, HEADERS.size - 4 + len(body), user, sequence % 256, 0x80
                headers = HEADERS.pack(*ecpri, DOWNLINK_VERSION_1, 0, 0, len(group), 1, 0)
                frame = (ETHERNET + headers + body).ljust(SHORTEST_FRAME, b"\0")
                records += [struct.pack("<IIII", *stamp, len(frame), len(frame)), frame]
        return b"".join(records)

    def _by_bundle(self, beams: Array) -> Array:
        """(users, bundles, antennas). A resource block of several subcarriers takes the middlemost that is in use."""
        subcarriers = beams.shape[2]
        if subcarriers <= self._bundles:
            chosen = np.arange(self._bundles) % subcarriers
        else:
            width = subcarriers // self._bundles
            in_use = beams.any((0, 1)).reshape(-1, width)
            chosen = np.where(in_use, abs(np.arange(width) - width // 2), width).argmin(1)
            chosen += width * np.arange(self._bundles)
        return beams[..., chosen].transpose(1, 2, 0)

    def _compressed(self, weights: Array) -> tuple[Array, Array]:
        """The exponent of each beam, and its mantissas as bytes: I and Q in two's complement, with no gaps."""
        top = 1 - 2.0 ** (1 - self._bits)
        least_exponent = 1 - MOST_BITS if self._for_xran else 1 - self._bits - LARGEST_EXPONENT
        weights = weights.real.clip(-1, top) + 1j * weights.imag.clip(-1, top)
        mantissas, exponents = block_floating_point(weights, self._bits, 2, least_exponent)
        exponents = np.where(mantissas.any(2), exponents[..., 0] - least_exponent, 0)
        words = np.stack([mantissas.real, mantissas.imag], 3).astype(">i2", order="C")
        bits = np.unpackbits(words[..., None].view(np.uint8), axis=4)[..., MOST_BITS - self._bits :]
        return exponents, np.packbits(bits.reshape(*exponents.shape, -1), axis=2)

    def _sections(self, exponents: Array, mantissas: Array, first_beam_id: int, ids: Iterator[int]) -> Iterator[bytes]:
        """The sections of one user."""
        fitting = (SECTION_BYTES - SECTION.size - 9) // (3 + self._beam_bytes)
        fitting = min(fitting, XRAN_BUNDLES) if self._for_xran else fitting
        step = 1 if self._extension == 1 else max(min(fitting, MOST_IN_A_BYTE // self._bundle_prbs), 1)
        for first in range(0, self._bundles, step):
            if self._extension == 1:
                body = bytes([self._compression, exponents[first]]) + mantissas[first].tobytes()
            else:
                body = bytes([0, self._bundle_prbs, self._compression]) + b"".join(
                    struct.pack(">BH", exponents[bundle], first_beam_id + bundle) + mantissas[bundle].tobytes()
                    for bundle in range(first, min(first + step, self._bundles))
                )
            head = struct.Struct(">BB" if self._extension == 1 else ">BH")
            words = math.ceil((head.size + len(body)) / 4)
            start = first * self._bundle_prbs
            prbs = 0 if self._is_whole_band else min(step * self._bundle_prbs, self._prbs - start)
            place = next(ids) % SECTION_IDS << 20 | start << 8 | prbs
            section = SECTION.pack(place, EVERY_ELEMENT_OF_A_SLOT, EXTENDED | first_beam_id + first)
            yield section + (head.pack(self._extension, words) + body).ljust(4 * words, b"\0")


def _bits_for_xran(given: int | None, weight_bits: int | None, antennas: int) -> int:
    """Unless they are given, the fewest that xran takes and that hold the radio's weights."""
    if antennas not in XRAN_ANTENNAS:
        raise InputError(
            f"xran takes weights for 8, 16, 32 or 64 antennas, and this station has {antennas}; leave oran.profile out"
        )
    bits = given or min((each for each in XRAN_BITS if each >= (weight_bits or XRAN_BITS[-1])), default=weight_bits)
    if bits not in XRAN_BITS:
        key = "oran.bits" if given else "radio.weight_bits"
        raise InputError(f"xran takes weights of 8, 9, 10 or 12 bits, not {bits}; set {key} to one of those")
    return bits


def _bundle_prbs(prbs: int, subcarriers: int) -> int:
    """How many resource blocks share a beam. The last bundle may have fewer."""
    if prbs > MOST_PRBS:
        raise InputError(
            f"O-RAN addresses 1 to {MOST_PRBS} resource blocks, and the channel has {subcarriers} subcarriers; "
            "set oran.prbs to the number of resource blocks that they cover"
        )
    size = min(math.ceil(prbs / subcarriers), MOST_IN_A_BYTE)
    if subcarriers % prbs and subcarriers not in (1, math.ceil(prbs / size)):
        raise InputError(
            f"{subcarriers} subcarriers do not cover oran.prbs = {prbs} resource blocks evenly; give a divisor of "
            f"{subcarriers}, or a multiple of it up to {min(MOST_PRBS, MOST_IN_A_BYTE * subcarriers)}"
        )
    return size


def _in_frames(sections: Iterator[bytes], one_each: bool) -> Iterator[list[bytes]]:
    """xran takes a message for one range of resource blocks, so it gets `one_each`."""
    group: list[bytes] = []
    size = 0
    for section in sections:
        if group and (one_each or size + len(section) > SECTION_BYTES):
            yield group
            group, size = [], 0
        group.append(section)
        size += len(section)
    yield group
