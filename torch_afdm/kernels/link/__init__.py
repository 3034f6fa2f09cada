"""The kernels of the link: the equalizer, the mixture behind the LLRs and EP, and the decoder.

``link/backend.py`` chooses them for plain tensors in single precision on a CPU. The first two have
a backward pass. Second derivatives, forward mode, ``torch.func``, ``torch.compile``, the channel's
gradient and that of EP's posterior take the torch code.

The equalizer holds eight blocks in lanes of double precision. It dissects as ``link/dissection.py``
does, but stops at runs of about ``7 b + 58`` unknowns for a band of b, whose inverse Takahashi's
recursion gives faster. It takes up to n taps, and 2^18 in a block; fewer than four large blocks are
faster in torch. For a constant channel, the gradient of the samples is one more solve. That of N0
is a central difference in double precision, since the variances' derivative needs the square of the
inverse. Tests hold it to 1e-4 of autograd's, up to 80 dB.
"""
