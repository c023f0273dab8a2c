"""An animation that plays as HTML by itself. Matplotlib's own player fetches a font from the web.

This module needs Matplotlib, so it is imported only when an animation is made.
"""

import base64
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

#: Milliseconds for each frame: time to follow one update.
INTERVAL = 500
#: A saved frame has so many dots an inch and colours: sharpness against the file's size.
DPI, PALETTE = 80, 48

# The handlers are inline and use no ids, so that any number of players can share a notebook.
_PLAYER = """<div class="cvxadmm-player" style="display:inline-block;max-width:100%">
{images}
<form style="display:flex;gap:0.5em;align-items:center;font-family:sans-serif" oninput="
  const shown = +this.frame.value;
  this.parentNode.querySelectorAll('img').forEach((image, k) =>
    image.style.display = k == shown ? 'block' : 'none');
  this.place.value = shown + ' / {last}';">
<button type="button" name="back" onclick="form.frame.stepDown(); form.oninput()">Back</button>
<button type="button" name="play" style="width:5em" onclick="
  const stop = () => {{ this.timer = clearInterval(this.timer); this.textContent = 'Play'; }};
  if (this.timer) return stop();
  if (form.frame.value == {last}) {{ form.frame.value = 0; form.oninput(); }}
  this.textContent = 'Pause';
  this.timer = setInterval(() => {{
    form.frame.stepUp(); form.oninput(); if (form.frame.value == {last}) stop();
  }}, {interval});">Play</button>
<button type="button" name="next" onclick="form.frame.stepUp(); form.oninput()">Next</button>
<input type="range" name="frame" aria-label="frame" min="0" max="{last}" value="0"
  autocomplete="off" style="flex:1">
<output name="place" style="min-width:5em">0 / {last}</output>
</form>
</div>"""
_IMAGE = '<img alt="frame {}" style="max-width:100%;display:{}" src="data:image/png;base64,{}">'
_PAGE = '<!DOCTYPE html>\n<meta charset="utf-8">\n<title>cvxadmm</title>\n{}\n'


class Player(FuncAnimation):
    """Frames 0, …, count − 1 of a figure, where `draw` can bring it to any of them."""

    def __init__(self, figure: Any, draw: Callable[[int], Any], count: int) -> None:
        # One layout serves every frame. It is made for the last, which has the most in it.
        draw(count - 1)
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        for legend in filter(None, (ax.get_legend() for ax in figure.axes)):
            corner = legend.get_window_extent().transformed(legend.axes.transAxes.inverted())
            legend.set_loc((corner.x0, corner.y0))
        draw(0)
        self.figure, self.draw, self.count = figure, draw, count
        super().__init__(figure, draw, count, interval=INTERVAL)

    def _pictures(self, dpi: float | None) -> list[Image.Image]:
        """Each frame, drawn once. `savefig` would draw it two or three times."""
        self._draw_was_started = True  # or Matplotlib warns that it was never shown
        figure, pictures = self.figure, []
        screen, screen_dpi = figure.canvas, figure.dpi
        paper, figure.dpi = FigureCanvasAgg(figure), dpi or DPI
        try:
            for number in range(self.count):
                self.draw(number)
                paper.draw()
                picture = Image.fromarray(np.asarray(paper.buffer_rgba())).convert("RGB")
                pictures.append(picture.quantize(PALETTE, Image.Quantize.FASTOCTREE))
        finally:
            figure.dpi = screen_dpi
            figure.set_canvas(screen)
        return pictures

    def _html(self, interval: int = INTERVAL, dpi: float | None = None) -> str:
        images = []
        for number, picture in enumerate(self._pictures(dpi)):
            picture.save(packed := io.BytesIO(), "png")
            data = base64.b64encode(packed.getvalue()).decode()
            images.append(_IMAGE.format(number, "none" if number else "block", data))
        return _PLAYER.format(images="\n".join(images), last=self.count - 1, interval=interval)

    def __repr__(self) -> str:
        return f"<animation of {self.count} frames>"

    def _repr_html_(self) -> str:
        plt.close(self.figure)  # or a notebook shows it again, as a still
        return self._html()

    def save(
        self,
        filename: Any,
        writer: Any = None,
        fps: Any = None,
        dpi: Any = None,
        *more: Any,
        **options: Any,
    ) -> None:
        """Write a .gif, or one .html page. Other files, writers and options go to Matplotlib."""
        path, interval = Path(filename), round(1000 / fps) if fps else INTERVAL
        if writer or more or options or path.suffix.lower() not in (".gif", ".html"):
            super().save(filename, writer, fps, dpi, *more, **options)
        elif path.suffix.lower() == ".html":
            path.write_text(_PAGE.format(self._html(interval, dpi)), encoding="utf-8")
        else:
            first, *rest = self._pictures(dpi)
            first.save(path, save_all=True, append_images=rest, duration=interval, loop=0)
