"""Counts the arithmetic in the fit's compiled kernels that is done on whole vector registers (x86-64).

python -m benchmarks.vector_code

A kernel that has none has lost its vectorised loops, and is several times slower.
"""

import os
import re
import tempfile

_ARITHMETIC = r"^\s+v(?:add|sub|mul|fn?m(?:add|sub)\d+)"


def _count(pattern, assembly):
    return len(re.findall(_ARITHMETIC + pattern, assembly, re.MULTILINE))


def main():
    import napari_dhmm as nd
    from napari_dhmm.kinetics.inference.forward_backward import forward_backward
    from napari_dhmm.kinetics.inference.many_rates import backward_at_many_rates
    from napari_dhmm.kinetics.model.step_kernels import add_ln_densities, add_scores

    nd.fit(nd.simulate_trace(nd.load_model("beausang2007"), 3000, 5, 5, seed=0)[0], 0.04)
    print("| Kernel | On vectors of singles | On vectors of doubles | On one number |\n|---|---|---|---|")
    for kernel in (add_ln_densities, add_scores, forward_backward, backward_at_many_rates):
        (assembly,) = kernel.inspect_asm().values()
        counts = [_count(pattern, assembly) for pattern in (r"ps\s.*%[yz]mm", r"pd\s.*%[yz]mm", r"s[sd]\s")]
        print("|", kernel.__name__, "|", " | ".join(map(str, counts)), "|")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty_cache:  # Code that comes from a cache cannot be inspected.
        os.environ["NUMBA_CACHE_DIR"] = empty_cache
        main()
