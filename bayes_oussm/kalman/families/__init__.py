"""How a cell's value depends on its signal η. A new family is one file here, and its entry in this list."""

from bayes_oussm.kalman.families import binomial, gaussian, negative_binomial, poisson, student_t
from bayes_oussm.kalman.families.family import Family

# A family's code is its position. The filter has the first one built in.
FAMILIES: dict[str, Family] = {
    module.FAMILY.name: module.FAMILY
    for module in (gaussian, student_t, poisson, negative_binomial, binomial)
}
GAUSSIAN = 0
