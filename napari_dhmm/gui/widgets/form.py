"""magicgui forms generated from Settings, and the settings that are remembered between uses."""

from collections.abc import Callable, Container, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import platformdirs
from magicgui import widgets
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import (
    QApplication,
    QComboBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QMessageBox,
    QPushButton,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

from ...errors import DhmmError
from ...settings import Settings
from .jobs import plain_errors
from .words import in_dock_words

# What belongs to the microscope and the lab, not to one recording.
_REMEMBERED = {
    "pixel_size",
    "frame_interval",
    "units",
    "fields",
    "contrast",
    "bead_diameter",
    "threshold",
    "tracker",
    "drift",
}
_HINTS = {
    "pixel_size": "enter, e.g. 65 or 65x62.5",
    "frame_interval": "enter, e.g. 0.04 or 1/30",
    "bead_diameter": "auto",
    "background": "learned from the movie",
    "columns": "by their names",
    "kd": "if known",
    "dead_time": "the resolution",
    "region": "x0,y0,x1,y1",
}


def _memory_file() -> Path:
    return platformdirs.user_config_path("napari-dhmm", appauthor=False) / "settings.toml"


def remembered() -> Settings:
    with suppress(DhmmError, OSError):
        return Settings.load(_memory_file())
    return Settings()


def remember(settings: Settings) -> None:
    with suppress(OSError):  # A read-only profile must not stop the analysis.
        _memory_file().parent.mkdir(parents=True, exist_ok=True)
        Settings(**settings.model_dump(include=_REMEMBERED)).save(_memory_file())


def ask_which(question: str, buttons: Any, default: Any) -> Any:
    box = QMessageBox(QMessageBox.Icon.Question, "napari-dhmm", question, buttons, QApplication.activeWindow())
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setDefaultButton(default)
    return box.exec()


def ask(question: str) -> bool:
    """No is the default, so that a stray key press loses nothing."""
    buttons = QMessageBox.StandardButton
    return bool(ask_which(question, buttons.Yes | buttons.No, buttons.No) == buttons.Yes)


def _as_text(name: str, value: Any) -> str:
    if isinstance(value, tuple):
        return (
            "x".join(dict.fromkeys(f"{part:.7g}" for part in value))
            if name == "pixel_size"
            else ",".join(map(str, value))
        )
    return "" if value is None else f"{value:.7g}" if isinstance(value, float) else str(value)


def _widget(name: str) -> Any:
    field = Settings.model_fields[name]
    extra: Any = field.json_schema_extra
    if get_origin(field.annotation) is Literal:
        return widgets.ComboBox(choices=[str(choice) for choice in get_args(field.annotation)])
    if field.annotation is bool:
        return widgets.CheckBox()
    widget = widgets.FileEdit(nullable=True) if extra["metavar"] == "FILE" else widgets.LineEdit()
    (widget.line_edit if isinstance(widget, widgets.FileEdit) else widget).native.setPlaceholderText(
        _HINTS.get(name, "")
    )
    return widget


class SettingsForm(QWidget):
    """Rows of one or two options each. ``edited`` fires when the user has finished changing one."""

    edited = Signal()

    def __init__(self, *rows: str) -> None:
        super().__init__()
        self.widgets: dict[str, Any] = {}
        self._labels: dict[str, QLabel] = {}
        self._showing = False
        self._last: dict[str, Any] = {}
        self._carried_over: dict[str, Any] = {}
        layout = QFormLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setVerticalSpacing(3)
        layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        self._rows: dict[str, QWidget] = {}
        for names in map(str.split, rows):
            parts = [part for name in names for part in self._add(name)]
            self._rows[names[0]] = row(*parts[1:])
            layout.addRow(parts[0], self._rows[names[0]])
        self.show_settings(Settings())

    def _add(self, name: str) -> tuple[QLabel, QWidget]:
        field, widget = Settings.model_fields[name], _widget(name)
        self.widgets[name], self._labels[name] = widget, QLabel(field.title)
        widget.tooltip = in_dock_words(field.description or "")
        if isinstance(widget.native, QLineEdit):
            widget.native.setMinimumWidth(45)
            widget.native.editingFinished.connect(self._edited)
        elif isinstance(widget, widgets.FileEdit):
            widget.changed.connect(self._file_chosen)
        else:
            widget.changed.connect(self._edited)
        return self._labels[name], widget.native

    def _file_chosen(self, path: Any) -> None:
        if path and Path(path).exists():
            self._edited()

    def _edited(self, *_: Any) -> None:
        if not self._showing and self.values() != self._last:
            self._last = self.values()
            self.edited.emit()

    def values(self) -> dict[str, Any]:
        """As typed, for Settings to check. An empty field is the default."""
        typed = {
            name: widget.value if isinstance(widget.value, bool) else str(widget.value or "").strip()
            for name, widget in self.widgets.items()
        }
        return {
            name: Settings.model_fields[name].default if value in ("", ".") else value for name, value in typed.items()
        }

    def show_settings(self, settings: Settings, only: Container[str] | None = None) -> None:
        self._showing = True
        for name, widget in self.widgets.items():
            if only is None or name in only:
                value = getattr(settings, name)
                self._carried_over.pop(name, None)
                if isinstance(widget, widgets.FileEdit):
                    widget.line_edit.value = _as_text(name, value)
                else:
                    widget.value = value if isinstance(value, bool) else _as_text(name, value)
        self._showing, self._last = False, self.values()

    def carry_over(self, names: Sequence[str]) -> None:
        """What these hold now was meant for another file."""
        self._carried_over = {name: value for name, value in self.values().items() if name in names and value}

    def confirmed(self) -> bool:
        """Asks once about values that were carried over, unless the user has changed them."""
        now = self.values()
        kept = [
            f"{self._labels[name].text()}: {value}" for name, value in self._carried_over.items() if now[name] == value
        ]
        if kept and not ask("\n".join(["These are from an earlier file:", *kept, "Are they right for this one?"])):
            return False
        self._carried_over = {}
        return True

    def add_to_row(self, name: str, widget: QWidget) -> None:
        self._rows[name].layout().addWidget(widget)

    def set_row_visible(self, name: str, visible: bool) -> None:
        self.layout().setRowVisible(self._rows[name], visible)


def row(*parts: QWidget) -> QWidget:
    holder = QWidget()
    layout = QHBoxLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(5)
    for part in parts:
        layout.addWidget(part, 0 if isinstance(part, QLabel) else 1)
    return holder


def column(holder: QWidget, *parts: QWidget | tuple[QWidget, int] | None) -> QWidget:
    """Stack parts, each with an optional share of the spare height. None is empty space."""
    layout = QVBoxLayout(holder)
    layout.setContentsMargins(3, 3, 3, 3)
    layout.setSpacing(4)
    for part in parts:
        layout.addStretch(1) if part is None else layout.addWidget(*part) if isinstance(
            part, tuple
        ) else layout.addWidget(part)
    return holder


def scrolling(content: QWidget) -> QScrollArea:
    """For a form that must not make the window taller than a small screen."""
    area = QScrollArea(widgetResizable=True)
    area.setFrameShape(QScrollArea.Shape.NoFrame)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    area.setWidget(content)
    return area


def button(text: str, action: Callable[[], Any], tip: str = "") -> QPushButton:
    made = QPushButton(text)
    made.setToolTip(tip)
    made.clicked.connect(plain_errors(action))
    return made


def note(text: str = "") -> QLabel:
    """Wrapping text that never reads markup: it may hold file names and bead ids."""
    label = QLabel(text)
    label.setWordWrap(True)
    label.setTextFormat(Qt.TextFormat.PlainText)
    return label


def choice(*items: str) -> QComboBox:
    """A list whose longest entry does not widen the dock."""
    box = QComboBox()
    box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.setMinimumContentsLength(8)
    box.addItems(items)
    return box


def list_layers(box: QComboBox, layers: list[Any], fixed: Sequence[str] = ()) -> None:
    """Refill a list with fixed entries and then layers, keeping its choice, without signals."""
    before, index = box.currentData(), box.currentIndex()
    box.blockSignals(True)
    box.clear()
    box.addItems(fixed)
    for layer in layers:
        box.addItem(layer.name, layer.unique_id)
    box.setCurrentIndex(max(box.findData(before), 0) if before else index if 0 <= index < len(fixed) else 0)
    box.blockSignals(False)


def of_fixed_lines(label: QLabel, n_lines: int) -> QLabel:
    """Keep a label's height whatever it says, so that nothing beside it moves."""
    label.ensurePolished()
    label.setAlignment(Qt.AlignmentFlag.AlignTop)
    label.setStyleSheet("padding: 0px;")
    label.setFixedHeight(n_lines * label.fontMetrics().lineSpacing() + 2)
    return label
