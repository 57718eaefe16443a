"""rtse demo"""

from typing import Annotated

import typer


def demo(
    duration: Annotated[float | None, typer.Option(min=0, help="Seconds to run; without it, until Ctrl-C.")] = None,
    mqtt_port: Annotated[int | None, typer.Option(min=1, max=65535, help="Default: any free port.")] = None,
    http_port: Annotated[int | None, typer.Option(min=1, max=65535, help="Default: 9464, or any free port.")] = None,
) -> None:
    """Run the whole system on a bundled feeder: broker, simulator and daemon."""
    import logging

    from rtse.service.daemon import run_until_stopped
    from rtse_sim.broker import free_port
    from rtse_sim.show import run_demo

    for name in ("rtse.service", "rtse.pipeline", "rtse.throttled_log"):  # the demo shows the alarms itself
        logging.getLogger(name).setLevel(logging.ERROR)
    run_until_stopped(run_demo(mqtt_port or free_port(), http_port or free_port(9464), duration))
