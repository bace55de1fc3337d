"""From one ELF object to an image: its sections end to end, with their references resolved.

A call to another library goes through a short jump, behind which the loader puts the address.
The numbers and formulas are those of the System V ABIs for x86-64 and for AArch64.
"""

from __future__ import annotations

import struct
from collections import namedtuple

from blocknorm.compiled.store import Image

_Section = namedtuple("_Section", "kind flags offset size link info alignment")
_PROGRAM, _SYMBOLS, _RELOCATIONS, _ALLOCATED, _AARCH64 = 1, 2, 4, 2, 183
_JUMP_X86 = bytes.fromhex("ff2502000000cccc")  # jmp [rip + 2]
_JUMP_ARM = struct.pack("<II", 0x58000050, 0xD61F0200)  # ldr x16, . + 8; br x16
_ABSOLUTE, _RELATIVE = (1, 257), (2, 4, 261)  # of 64 bits, and of 32 bits from the place itself
_BRANCH, _PAGE = (282, 283), 275
_IN_PAGE = {277: 0, 278: 0, 284: 1, 285: 2, 286: 3, 299: 4}  # in units of 2 to this power


def linked(elf: bytes) -> Image:
    machine, table, count = struct.unpack_from("<18xH20xQ12xH", elf)
    headers = struct.iter_unpack("<4xIQ8xQQIIQ8x", elf[table : table + 64 * count])
    sections = [_Section(*each) for each in headers]
    contents = [elf[each.offset : each.offset + each.size] for each in sections]
    code, starts, places = bytearray(), {}, []
    for k, section in enumerate(sections):
        if section.flags & _ALLOCATED and section.kind == _PROGRAM:
            code += bytes(-len(code) % max(section.alignment, 64))
            starts[k] = len(code)
            code += contents[k]

    k = [each.kind for each in sections].index(_SYMBOLS)
    names, addresses, entry = contents[sections[k].link], {}, 0
    for symbol, (start, home, value) in enumerate(struct.iter_unpack("<I2xHQ8x", contents[k])):
        name = names[start : names.index(0, start)].decode()
        if home in starts:
            addresses[symbol] = starts[home] + value
        elif name and not home:
            code += bytes(-len(code) % 16)
            addresses[symbol] = len(code)
            places.append((len(code) + 8, name))
            code += (_JUMP_ARM if machine == _AARCH64 else _JUMP_X86) + bytes(8)
        if name == "entry":
            entry = addresses[symbol]

    for section, content in zip(sections, contents, strict=True):
        if section.kind == _RELOCATIONS and section.info in starts:
            for offset, how, symbol, addend in struct.iter_unpack("<QIIq", content):
                _relocate(code, starts[section.info] + offset, how, addresses[symbol] + addend)
                if how in _ABSOLUTE:
                    places.append((starts[section.info] + offset, ""))
    return Image(bytes(code), entry, places)


def _relocate(code: bytearray, place: int, how: int, target: int) -> None:
    if how in _ABSOLUTE:
        struct.pack_into("<q", code, place, target)
        return
    if how in _RELATIVE:
        struct.pack_into("<i", code, place, target - place)
        return
    if how in _BRANCH:
        bits = (target - place) >> 2 & 0x3FFFFFF
    elif how == _PAGE:
        pages = (target >> 12) - (place >> 12)
        bits = (pages & 3) << 29 | (pages >> 2 & 0x7FFFF) << 5
    else:
        bits = (target & 0xFFF) >> _IN_PAGE[how] << 10
    struct.pack_into("<I", code, place, struct.unpack_from("<I", code, place)[0] | bits)
