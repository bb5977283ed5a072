"""The editor's window: it turns keys and the mouse into moves of the view, and into edits."""

from __future__ import annotations

import atexit
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from astroqso.analysis.modelled import Modelled
from astroqso.atomic import find_lines
from astroqso.constants import C_KMS
from astroqso.editor import display
from astroqso.editor.change import CHANGED
from astroqso.editor.inventory import Inventory
from astroqso.editor.names import Name, likely_names
from astroqso.editor.session import Session
from astroqso.editor.starts import one_transition
from astroqso.editor.view import Panel, View
from astroqso.engine.arrays import Z
from astroqso.errors import InputError
from astroqso.io.job import Job
from astroqso.io.results.report import counted, printable
from astroqso.models.access import plan_of
from astroqso.models.pixels import Pixels
from astroqso.models.plan import Instrument
from astroqso.pipeline.result import Result
from astroqso.plotting import canvas

KEYS = [
    ["drag, ← →   pan", "wheel, ↑ ↓   zoom", "h   whole spectrum", "v   stack or spectrum"],
    ["g G   next, last system", "t T   next, last doubt", "m   more panels", "esc   cancel"],
    ["a   add a component", "i   add an interloper", "d   delete", "n   name, or take the name"],
    ["f   fix or free all", "z   fix or free z", "b   fix or free b", "c   fix or free the column"],
    ["x x   exclude a range", "X X   include it again", "w w   set a window"],
    ["r   refit", "u   undo", "s   save", "q   save and close"],
]
_RANGES = {"x": "exclude", "X": "include", "w": "set_window"}
_ZOOM, _PAN = 1.6, 0.4
# A doubt is shown with at least so many km/s to either side.
_AROUND_KMS = 300.0
_MOST_NAMES, _LETTERS_PER_INCH = 9, 13


@dataclass
class _Menu:
    """A choice among names for the line at one true wavelength, or a name that is being typed."""

    names: list[Name]
    true: float
    choose: Callable[[str, float], None]
    typed: str = ""

    def text(self) -> str:
        rows = [
            f"{i}  {e.line:<11} z = {e.z:8.5f}  {e.reason}" for i, e in enumerate(self.names, 1)
        ]
        return "\n".join([*map(str.rstrip, rows), "", f"or type a name, and enter: {self.typed}_"])


class Window:
    """A result or a bare spectrum in a figure. ``result`` is the fit as it now stands."""

    def __init__(self, session: Session, figure: Figure) -> None:
        self.session, self.figure = session, figure
        self._bare = [Modelled.bare(Pixels.of(each), i) for i, each in enumerate(session.spectra)]
        self.view = View(figure, self._bare, KEYS)
        self._pointer: tuple[float, float] = (-1, -1)  # in pixels of the screen
        self._drag: tuple[float, tuple[float, float], float] | None = None
        self._edge: tuple[str, Panel, float] | None = None
        self._menu: _Menu | None = None
        self._pointed: Any = None
        self._settled = ""  # what the last fit reached, to judge the edits since then by
        self._system = self._doubt = -1  # the last that was stepped to
        self._waiting = list[Callable[[], None]]()
        self._actions: dict[str, Callable[[], None]] = {
            **dict.fromkeys(("up", "+", "="), partial(self._zoom, 1 / _ZOOM)),
            **dict.fromkeys(("down", "-"), partial(self._zoom, _ZOOM)),
            **{"left": partial(self._pan, -_PAN), "right": partial(self._pan, _PAN)},
            **{"g": partial(self._step_system, 1), "G": partial(self._step_system, -1)},
            **{"t": partial(self._step_doubt, 1), "T": partial(self._step_doubt, -1)},
            **{"h": lambda: self.view.show_range(*self.view.whole), "v": self._switch},
            **{"m": self._more, "a": self._add, "i": self._add_interloper, "d": self._delete},
            **{key: partial(self._toggle, key) for key in "fzbc"},
            **{key: partial(self._range, key) for key in _RANGES},
            **{"n": self._name, "r": self._refit, "u": self._undo, "s": self._save},
            **{"q": self.close, "escape": partial(self._say, "")},
        }
        handlers: dict[Any, Callable[[Any], None]] = {
            "key_press_event": self._on_key,
            "motion_notify_event": self._on_motion,
            "scroll_event": self._on_scroll,
            "button_press_event": self._on_press,
            "button_release_event": self._on_release,
            "close_event": lambda _: self.keep(),
        }
        for name, handler in handlers.items():
            figure.canvas.mpl_connect(name, partial(self._in_turn, handler))
        self._renew()
        self._first_view()

    @property
    def result(self) -> Result | None:
        """The result with all edits so far; None until a bare spectrum is fitted."""
        return self.session.result

    def keep(self) -> None:
        """Save what is unsaved, and say where."""
        if self.session.unsaved:
            print(f"The changes are saved in {self.session.rescue()}.", file=sys.stderr)

    def close(self) -> None:
        """Save what is unsaved, and close the window."""
        self.keep()
        atexit.unregister(self.keep)
        display.close(self.figure)

    def __repr__(self) -> str:
        return f"<Editor: {self.view.title.get_text()}>"

    # Events

    def _in_turn(self, handler: Callable[[Any], None], event: Any) -> None:
        """Handle events one after another. More arrive while a slow one shows its message."""
        self._waiting.append(partial(handler, event))
        if len(self._waiting) > 1:
            return
        try:
            while self._waiting:
                try:
                    self._waiting[0]()
                except InputError as error:
                    self._say(str(error), canvas.VERMILION)
                del self._waiting[0]
        finally:
            self._waiting.clear()

    def _on_key(self, event: Any) -> None:
        if event.x is not None:
            self._pointer = event.x, event.y
        if self._menu is not None:
            self._in_menu(self._menu, event.key or "")
        elif event.key in self._actions:
            # The view may move between the two ends of a range.
            if event.key not in (*_RANGES, "left", "right", "up", "down"):
                self._edge = None
                self._say("")
            self._actions[event.key]()
            self._point(anew=True)

    def _on_motion(self, event: Any) -> None:
        self._pointer = event.x, event.y
        if self._drag is not None:
            start, (low, high), scale = self._drag
            self.view.move(low + (start - event.x) * scale, high + (start - event.x) * scale)
        elif self._menu is None:
            self._point()

    def _on_scroll(self, event: Any) -> None:
        self._pointer = event.x, event.y
        self._zoom(_ZOOM ** (-0.5 * np.sign(event.step)))
        self._point(anew=True)

    def _on_press(self, event: Any) -> None:
        view = self.view
        if event.inaxes is view.map:
            low, high = view.panels[0].wavelength(np.array(view.limits))
            view.show_range(*event.xdata * np.array([low / high, high / low]) ** 0.5)
        elif view.panel_of(event.inaxes):
            self._drag = event.x, view.limits, np.ptp(view.limits) / event.inaxes.bbox.width

    def _on_release(self, event: Any) -> None:
        self._drag = None
        self._point(anew=True)

    # What the pointer means

    def _place(self) -> tuple[Panel, float] | None:
        for panel in self.view.panels:
            if panel.ax.bbox.contains(*self._pointer):
                return panel, float(panel.ax.transData.inverted().transform(self._pointer)[0])
        return None

    def _wavelength(self) -> tuple[Panel, float]:
        if (place := self._place()) is None:
            raise InputError("Point at the spectrum, and press the key again.")
        return place[0], float(place[0].wavelength(place[1]))

    def _true(self, panel: Panel, wavelength: float) -> float:
        if self.view.inventory is not None:
            return float(self.view.inventory.lines.true(panel.spectrum, wavelength))
        keys = (self.session.job or {})["spectra"][panel.spectrum]
        medium = self._bare[panel.spectrum].pixels.meta.get("medium") or "vacuum"
        instrument = Instrument(medium=medium, heliocentric=keys.get("heliocentric", 0.0))
        return float(instrument.true_wavelength(wavelength, keys.get("shift", 0.0)))

    def _line(self) -> tuple[Inventory, Any, dict[str, int]]:
        """Return the line that is pointed at, and the arguments that name its component."""
        place, inventory = self._place(), self.view.inventory
        if (
            inventory is None
            or place is None
            or (line := self.view.line_at(*place, self._pointer[1])) is None
        ):
            raise InputError("Point at a line's tick, and press the key again.")
        number, absorber = inventory.numbers[line["component"]], int(line["absorber"])
        if inventory.feature(line) is None:
            return inventory, line, {"interloper": number}
        return inventory, line, {"absorber": absorber, "component": number}

    def _point(self, anew: bool = False) -> None:
        """Tell of the line under the pointer. Nothing is drawn while it stays the same."""
        place, inventory = self._place(), self.view.inventory
        line = None if place is None else self.view.line_at(*place, self._pointer[1])
        pointed = None if line is None else (line["component"], line["line"])
        if anew or pointed != self._pointed:
            self._pointed = pointed
            self.view.facts.set_text(inventory.describe(line) if inventory and pointed else "")
            self.view.mark(pointed and pointed[0], self._edge and self._edge[1:])
            self.figure.canvas.draw_idle()

    # Messages

    def _say(self, text: str, color: str = canvas.DARK) -> None:
        room = int(_LETTERS_PER_INCH * self.figure.get_figwidth())
        text = printable(text if len(text) <= room else f"{text[:room]}…")
        self.view.message.set(text=text, color=color)
        self.figure.canvas.draw_idle()

    def _say_now(self, text: str) -> None:
        """Show a message before something slow begins."""
        self._say(text)
        display.flush(self.figure)

    def _renew(self) -> None:
        """Show the session's result as it now stands."""
        view, result = self.view, self.result
        view.inventory = None if result is None else Inventory(result)
        view.spectra = self._bare if view.inventory is None else view.inventory.spectra
        if result is not None and CHANGED not in result.model.meta:
            self._settled = f"The last fit had {result.chi2:.1f} on {result.n_pixels} pixels."
        self._retitle()
        view.draw()

    def _retitle(self) -> None:
        parts = ["not fitted"]
        if (result := self.result) is not None:
            parts = [counted(result.n_components, "component")]
            parts.append(counted(len(plan_of(result.model).interlopers), "interloper"))
            parts.append(f"χ² = {result.chi2:.1f} on {result.n_pixels} pixels")
            parts += ["not refitted"] * (CHANGED in result.model.meta)
            parts += ["unsaved"] * self.session.unsaved
        self.view.title.set_text(f"{printable(self.session.name)}:  {',  '.join(parts)}")

    # Moving

    def _first_view(self) -> None:
        if (inventory := self.view.inventory) is None:
            self._say("Zoom in on a line, point at it, and press a to name it and start a fit.")
        elif (
            len(inventory.systems) != 1
            or inventory.forests
            or not self.view.show_stack(inventory.systems[0])
        ):
            self.view.show_range(inventory.lines.spans.min(), inventory.lines.spans.max())

    def _zoom(self, factor: float) -> None:
        (low, high), place = self.view.limits, self._place()
        at = (low + high) / 2 if place is None else place[1]
        self.view.move(at + factor * (low - at), at + factor * (high - at))

    def _pan(self, share: float) -> None:
        low, high = self.view.limits
        self.view.move(low + share * (high - low), high + share * (high - low))

    def _more(self) -> None:
        if self.view.pages == 1:
            raise InputError("All panels are in view.")
        self.view.page += 1
        self.view.draw()

    def _inventory(self) -> Inventory:
        if self.view.inventory is None:
            raise InputError("Nothing is fitted yet. Point at a line, and press a.")
        return self.view.inventory

    def _switch(self) -> None:
        """Go from a panel of the stack to the spectrum, or from a line to its stack."""
        view, inventory = self.view, self._inventory()
        if view.z is not None:
            panel = (self._place() or view.panels)[0]
            view.show_range(*panel.wavelength(3 * np.array(view.limits)))
            return
        lines = view.panels[0].lines if self._place() is None else self._wavelength()[0].lines
        lines = lines[lines["absorber"] < len(inventory.features)]
        at = np.mean(view.limits) if self._place() is None else self._wavelength()[1]
        if not len(lines):
            raise InputError("No named line is in view. Press g for the next system.")
        line = lines[np.abs(lines["centre"] - at).argmin()]
        in_forest = line["absorber"] in inventory.forests
        z = (
            inventory.lines.rows[line["component"], Z]
            if in_forest
            else inventory.zeros[line["absorber"]]
        )
        view.show_stack(float(z))

    def _step_system(self, step: int) -> None:
        systems, z = self._inventory().systems, self.view.z
        if z is None or not systems:
            index = max(self._system, -(step > 0)) + step
        else:
            # An edit moves a system a little.
            nearest = int(np.abs(np.subtract(systems, z)).argmin())
            same = C_KMS * abs(systems[nearest] - z) / (1 + z) < _AROUND_KMS
            index = nearest + step * (same or (systems[nearest] - z) * step < 0)
        # One that has only upper limits has no stack, and is passed over.
        turn = [(index + step * count) % len(systems) for count in range(len(systems))]
        index = next((each for each in turn if self.view.show_stack(systems[each])), -1)
        if index < 0:
            raise InputError("No system has a line in the data.")
        self._system = index
        ions = dict.fromkeys(each.ion for each in self._inventory().transitions(systems[index]))
        self._say(f"System {index} ({len(systems)} in all): {', '.join(ions)}")

    def _step_doubt(self, step: int) -> None:
        inventory = self._inventory()
        if not inventory.doubts:
            self._say("Nothing is in doubt.")
            return
        self._doubt = (max(self._doubt, -(step > 0)) + step) % len(inventory.doubts)
        text, low, high = inventory.doubts[self._doubt]
        margin = max(
            high - low, low * max(_AROUND_KMS, 15 * inventory.lines.fwhm_near(low)) / C_KMS
        )
        spectrum = inventory.lines.windows[
            np.abs(inventory.lines.spans - low).min(axis=1).argmin()
        ].spectrum
        self.view.show_range(*inventory.lines.stated(spectrum, [low - margin, high + margin]))
        self._say(f"Doubt {self._doubt + 1} of {len(inventory.doubts)}, in the middle: {text}.")

    # Editing

    def _edit(self, said: str, action: str, **arguments: Any) -> None:
        before = self.result
        self.session.apply(action, **arguments)
        self._changed(said, before)

    def _changed(self, said: str, before: Result | None) -> None:
        self._renew()
        if before is not None and (after := self.result) is not None:
            said += f"  χ² = {before.chi2:.1f} → {after.chi2:.1f}"
            if before.n_pixels != after.n_pixels:
                said += f", on {before.n_pixels} → {after.n_pixels} pixels"
            said += ".  Press r to refit." if CHANGED in after.model.meta else "."
        self._say(said)

    def _add(self) -> None:
        panel, wavelength = self._wavelength()
        if panel.centre is None or self.view.z is None:
            self._offer(panel, wavelength, self._fit if self.result is None else self._add_named)
        else:
            self._add_named(panel.name, (1 + self.view.z) * wavelength / panel.centre - 1)

    def _add_named(self, line: str, z: float) -> None:
        self._edit(f"Added {line} at z = {z:.6f}.", "add_component", line=line, z=z)

    def _add_interloper(self) -> None:
        true = self._true(*self._wavelength())
        self._edit(f"Added an interloper at {true:.2f} Å.", "add_interloper", wavelength=true)

    def _delete(self) -> None:
        inventory, line, which = self._line()
        action = "delete_interloper" if "interloper" in which else "delete_component"
        self._edit(f"Deleted {inventory.title(line)}.", action, **which)

    def _toggle(self, key: str) -> None:
        inventory, line, which = self._line()
        if (feature := inventory.feature(line)) is None:
            raise InputError("An interloper cannot be fixed. Name it first, with n.")
        own = inventory.clouds[line["component"]].parameters
        column = inventory.plan.absorbers[line["absorber"]].column(feature.ion)
        names = {"f": list(own), "c": [column]}.get(key, [key])
        is_held = all(own[name].fixed or own[name].tied for name in names)
        said = f"{'Freed' if is_held else 'Fixed'} {'all' if key == 'f' else names[0]}."
        self._edit(said, "free_component" if is_held else "fix_component", **which, names=names)

    def _name(self) -> None:
        if self.result is None:
            self._add()
            return
        inventory, line, which = self._line()
        if "interloper" not in which:
            self._edit(f"Took the name from {inventory.title(line)}.", "unname_component", **which)
            return

        def choose(name: str, z: float) -> None:
            self._edit(f"Named it {name}, at z = {z:.6f}.", "name_interloper", **which, line=name)

        panel = self._wavelength()[0]
        self._offer(panel, float(inventory.lines.stated(panel.spectrum, line["centre"])), choose)

    def _range(self, key: str) -> None:
        self._inventory()
        (panel, at), edge, self._edge = self._wavelength(), self._edge, None
        if edge is None or edge[0] != key:
            self._edge = key, panel, at
            self._say(f"Point at the other end, and press {key} again.")
            return
        if edge[1] is not panel and (panel.centre or edge[1].spectrum != panel.spectrum):
            raise InputError("Both ends of a range must lie in one panel.")
        low, high = sorted([round(edge[2], 4), round(at, 4)])
        said = {"x": "Excluded", "X": "Included", "w": "Set a window from"}[key]
        said += f" {low:.2f} to {high:.2f} Å."
        self._edit(said, _RANGES[key], low=low, high=high, spectrum=panel.spectrum)

    def _refit(self) -> None:
        self._say_now("Refitting…")
        settled = self._settled
        self._edit("Refitted.", "refit")
        self._say(f"{self.view.message.get_text()}  {settled}")
        # The doubt that was in view may be gone, so the next one takes its place in the list.
        self._doubt = max(self._doubt - 1, -1)

    def _undo(self) -> None:
        before = self.result
        self._say_now("Undoing…")
        self._changed(f"Undid {self.session.undo()}.", before)

    def _save(self) -> None:
        self._say_now("Saving…")
        self._say(f"Saved in {self.session.save()}. Its job.toml repeats the edits.")
        self._retitle()

    def _fit(self, line: str, z: float) -> None:
        ion, last = find_lines(line)[0].ion, time.monotonic()

        def progress(stage: str, fraction: float | None, chi2: float) -> None:
            nonlocal last
            if time.monotonic() - last > 1:
                self._say_now(f"Fitting {ion} around z = {z:.5f}: {stage}, χ² = {chi2:.1f}…")
                last = time.monotonic()

        self._say_now(f"Fitting {ion} around z = {z:.5f}…")
        self.session.fit(ion, z, progress)
        self._renew()
        self._say(" ".join([f"Fitted {ion}.", *self._inventory().result.warnings[:1]]))
        self._first_view()

    # The menu of names

    def _offer(self, panel: Panel, wavelength: float, choose: Callable[[str, float], None]) -> None:
        view, true = self.view, self._true(panel, wavelength)
        names = likely_names(view.spectra, view.inventory, panel.spectrum, wavelength, true)
        self._menu = _Menu(names[:_MOST_NAMES], true, choose)
        # On the side of the figure that the line is not on.
        left = self._pointer[0] > self.figure.bbox.width / 2
        view.menu.set(text=self._menu.text(), x=0.08 if left else 0.965, y=0.62)
        view.menu.set(horizontalalignment="left" if left else "right", multialignment="left")
        self._say(f"What is the line at {wavelength:.2f} Å? Press its number, or esc.")

    def _in_menu(self, menu: _Menu, key: str) -> None:
        key = {"space": " "}.get(key, key)
        numbered = {str(number): name for number, name in enumerate(menu.names, 1)}
        if key in ("escape", "enter") or (key in numbered and not menu.typed):
            self._menu = None
            self.view.menu.set_text("")
            self._say("")
            if key in numbered or (key == "enter" and not menu.typed and numbered):
                name = numbered.get(key, menu.names[0])
                menu.choose(name.line, name.z)
            elif key == "enter":
                menu.choose(
                    menu.typed, menu.true / one_transition(find_lines(menu.typed)).wavelength - 1
                )
            self._point(anew=True)
        elif key == "backspace" or len(key) == 1:
            menu.typed = menu.typed[:-1] if key == "backspace" else menu.typed + key
            self.view.menu.set_text(menu.text())
            self.figure.canvas.draw_idle()


def show(result: Result | None = None, job: Job | None = None, **saving: Any) -> Window:
    """Open a window, with the arguments of `Session`. In a script, return once it is closed."""
    session = Session(result, job, **saving)
    window = Window(session, display.new_figure(session.name))
    # A notebook's kernel may end with the window open.
    atexit.register(window.keep)
    try:
        if display.show(window.figure):
            window.close()
    except KeyboardInterrupt:
        window.close()
        raise
    return window
