"""One measured rate."""

from dataclasses import dataclass

from .files import Row


@dataclass(frozen=True)
class Point:
    """One rate of one designer at one SNR.

    Attributes:
        designer: Its name, or that of the link.
        snr_db: In dB; None for noise alone.
        measure: What was counted.
        rate: ``events / trials``. Where there are no events, quote ``high`` instead.
        low: Lower end of the 95% confidence interval.
        high: Its upper end.
        events: Bit errors, failed codewords, detections or false alarms.
        trials: Bits, codewords, targets or cells.
        blocks: The independent draws that they came from: with a code, the codewords.
        ebno_db: The same SNR per bit, in dB, if the sweep was asked for in those terms.
        receiver: Its name, if the sweep was given any.
        target_pfa: The measured false-alarm rate that the threshold was set for, if it was.
        nmse_db: Beside a BER with an estimator, the error power of its taps over the true taps'
            power, in dB. Both are summed over blocks of their own, of up to 65,536 symbols.
    """

    designer: str
    snr_db: float | None
    measure: str
    rate: float
    low: float
    high: float
    events: int
    trials: int
    blocks: int
    ebno_db: float | None = None
    receiver: str | None = None
    target_pfa: float | None = None
    nmse_db: float | None = None

    def as_dict(self) -> Row:
        """Return the fields that apply."""
        return {k: v for k, v in vars(self).items() if v is not None or k == "snr_db"}
