"""A real number of any size as a few whole numbers, so that sites can add theirs up under masks, and need no range.

The number is written in fixed point and two's complement, and cut into limbs. The sites' limbs are added one by one.
Besides the total, the limbs' sums show only the carries between them.
"""

from collections.abc import Sequence
from fractions import Fraction

LIMBS = 23
_LIMB_BITS = 48  # the sum of 1,024 sites' limbs is still a possible count
_ONE = 2**384  # finer than the square of the least scale, and it leaves room for the sum of the largest squares
_MODULUS = 2 ** (LIMBS * _LIMB_BITS)


def to_limbs(number: Fraction) -> list[int]:
    fixed = round(number * _ONE) % _MODULUS
    return [(fixed >> (_LIMB_BITS * place)) % 2**_LIMB_BITS for place in range(LIMBS)]


def from_limbs(limbs: Sequence[int]) -> Fraction:
    fixed = sum(limb << (_LIMB_BITS * place) for place, limb in enumerate(limbs)) % _MODULUS
    if fixed >= _MODULUS // 2:
        fixed -= _MODULUS
    return Fraction(fixed, _ONE)
