"""The readings that a CMU is calibrated to. Anything outside what is plausible is a slip of the hand."""

from cmutool.procedure import Number

PLAUSIBLE_MV = (2000, 4500)
PLAUSIBLE_C = (-20, 60)

PAD_VOLTAGE = Number(
    "Pad voltage", quantity="pad voltage", unit="mV", bare=("V", "mV"), plausible=PLAUSIBLE_MV, resolution=1
)
TEMPERATURE = Number("Temperature", quantity="temperature", unit="°C", plausible=PLAUSIBLE_C, resolution=1)
