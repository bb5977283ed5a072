"""How long the editor takes to answer each key, in CPU seconds and with the drawing.

python benchmarks/editor.py FOLDER [FOLDER ...]
"""

import sys
import time
from collections import defaultdict

import numpy as np
from matplotlib.backend_bases import KeyEvent, MouseEvent
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from astroqso import Result
from astroqso.editor.display import SIZE
from astroqso.editor.session import Session
from astroqso.editor.window import Window
from astroqso.models.access import plan_of

TRIALS = 8


class Canvas(FigureCanvasAgg):
    def draw_idle(self):
        """Wait: a real window draws once, after the event."""


def measure(result):
    canvas, seconds = Canvas(Figure(SIZE, dpi=100)), defaultdict(list)

    def timed(name, action):
        began = time.process_time()
        done = action()
        canvas.draw()
        seconds[name].append(time.process_time() - began)
        return done

    def send(name, event):
        timed(name, lambda: canvas.callbacks.process(event.name, event))

    def press(name, key, place=(0, 0)):
        send(name, KeyEvent("key_press_event", canvas, key, *place))

    window = timed("open", lambda: Window(Session(result), canvas.figure))
    view = window.view
    named = view.inventory.lines.seen[
        view.inventory.lines.seen["absorber"] < len(view.inventory.features)
    ]
    press("whole spectrum", "h")
    for line in np.random.default_rng(1).choice(named[named["depth"] > 0.1], TRIALS):
        press("next system", "g")
        press("pan a stack", "right")
        press("next doubt", "t")
        view.show_range(line["centre"] * 0.998, line["centre"] * 1.002)
        press("zoom", "down")
        panel = view.panels[0]
        at = view.inventory.lines.stated(panel.spectrum, line["centre"])
        place = panel.ax.get_xaxis_transform().transform((at, 0.72))
        send("point", MouseEvent("motion_notify_event", canvas, *place))
        press("delete", "d", place)
        press("refit", "r")
        press("undo", "u")
        press("undo", "u")
        assert window.result is result
    return seconds


if __name__ == "__main__":
    for folder in sys.argv[1:]:
        result = Result.read(folder)
        lines = len(plan_of(result.model).components)
        print(f"{folder}: {result.n_pixels} pixels, {lines} components and interlopers")
        for name, each in measure(result).items():
            print(f"  {name:<16} median {np.median(each):6.2f}   slowest {max(each):6.2f}")
