"""rtse compile"""


def compile_kernels() -> None:
    """Compile the numerical kernels now, so that the first estimate does not wait for it."""
    from rtse_sim.rehearsal import rehearse

    rehearse()
    print("The kernels are compiled.")
