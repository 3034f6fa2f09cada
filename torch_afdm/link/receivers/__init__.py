"""Receivers: from received samples to LLRs.

A receiver is called as ``receiver(received, taps, noise_var, sender)``, with complex
``[blocks, n]``, ``[blocks, n, taps]``, real ``[blocks]`` and a ``Sender``. It returns
``ln P(1) / P(0)`` for the bits on the frame's data subcarriers, ``[blocks, bits]``.
"""
