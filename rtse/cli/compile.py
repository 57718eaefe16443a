"""rtse compile"""


def compile_kernels() -> None:
    """Compile the numerical kernels now, so that the first estimate does not wait for it."""
    import compileall
    from pathlib import Path

    from rtse_sim.warm_up import warm_up

    warm_up()
    compileall.compile_dir(Path(__file__).parents[1], quiet=2)
    print("The kernels are compiled.")
