"""Sends a file as audio, through the software modem minimodem and white noise. minimodem must be on the PATH.

    python examples/modem.py FILE NOISE

NOISE is the standard deviation of the noise divided by the amplitude of the signal. At 0.86 about 3% of the bytes are
corrupted, and at 1.01 about 15%. The script first sends a probe to measure the link's error rates, and then encodes the
file for those rates plus a margin of 25%.
"""

import subprocess
import sys
import tempfile
import wave
from pathlib import Path

import numpy as np

import kdel

SAMPLES = 48_000
"""The audio sample rate, in Hz."""
LOUDEST = 4_000
"""The amplitude of the signal in 16-bit samples, well below full scale to leave room for the noise."""


def over_the_air(data: bytes, noise: float, seed: int) -> bytes:
    """Modulates `data` at 1200 baud, adds Gaussian noise, and returns the bytes that the modem demodulates."""
    with tempfile.TemporaryDirectory() as folder:
        sound = str(Path(folder, "sound.wav"))
        volume = str(LOUDEST / 32_768)
        subprocess.run(["minimodem", "--tx", "-q", "-v", volume, "-f", sound, "1200"], input=data, check=True)
        with wave.open(sound) as file:
            signal = np.frombuffer(file.readframes(file.getnframes()), "<i2")
        heard = signal + np.random.default_rng(seed).normal(0, noise * LOUDEST, len(signal))
        with wave.open(sound, "wb") as out:
            out.setparams((1, 2, SAMPLES, 0, "NONE", ""))
            out.writeframes(heard.clip(-32_768, 32_767).astype("<i2").tobytes())
        return subprocess.run(["minimodem", "--rx", "-q", "-f", sound, "1200"], capture_output=True, check=True).stdout


def measure(noise: float) -> dict[str, float]:
    """Measures the link's error rates, and returns them with a margin, as arguments for `kdel.encode`.

    The probe is encoded for the highest rates that kdel supports, and `kdel.verify` estimates the rates from its
    damage.
    """
    probe = kdel.encode(bytes(5_000), unit="byte", rate=0.08, insert_rate=0.02, flip_rate=0.15)
    found = kdel.verify(over_the_air(probe, noise, seed=1))
    lost, added, changed = found["delete_rate"], found["insert_rate"], found["flip_rate"]
    if lost is None or added is None or changed is None:
        sys.exit("not even the probe came through")
    print(f"the link loses {lost:.1%} of the bytes, adds {added:.1%}, and changes {changed:.1%}")
    # Add a margin of 25%, but stay within the highest rates that kdel supports.
    return {
        "rate": min(0.08, 1.25 * lost + 0.001),
        "insert_rate": min(0.02, 1.25 * added + 0.001),
        "flip_rate": min(0.15, 1.25 * changed + 0.001),
    }


def main(name: str, noise: float) -> None:
    data, rates = Path(name).read_bytes(), measure(noise)
    stream = kdel.encode(
        data, unit="byte", rate=rates["rate"], insert_rate=rates["insert_rate"], flip_rate=rates["flip_rate"]
    )
    back = kdel.decode(over_the_air(stream, noise, seed=2))
    print(f"{len(data):,} bytes, sent as {len(stream):,}, came back {'whole' if back == data else 'WRONG'}")


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
