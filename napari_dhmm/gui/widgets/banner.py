"""Errors and other news, which stay in the docks until they are dealt with."""

from typing import Any
from weakref import WeakSet

import napari
from napari.utils import notifications
from qtpy.compat import isalive
from qtpy.QtCore import QEvent, Qt
from qtpy.QtWidgets import QFrame, QHBoxLayout, QLabel, QPushButton, QWidget

from .theme import colours

_BANNERS: WeakSet["Banner"] = WeakSet()


class Banner(QFrame):
    """Each dock has one, and all of a viewer say the same: a job may fail while another dock is in front.

    It lies over the foot of a widget, and takes no room of its own, so that nothing moves when it comes or goes.
    """

    def __init__(self, viewer: Any, over: QWidget) -> None:
        super().__init__(over)
        over.installEventFilter(self)
        self.viewer = viewer
        self.label = QLabel(wordWrap=True, textFormat=Qt.TextFormat.PlainText)
        self.label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.label.setMinimumWidth(1)  # A long path must not widen the dock.
        self.dismiss = QPushButton("OK")
        self.dismiss.clicked.connect(lambda: clear_banners())
        layout = QHBoxLayout(self)
        layout.setContentsMargins(4, 2, 2, 2)
        layout.addWidget(self.label, 1)
        layout.addWidget(self.dismiss, 0, Qt.AlignmentFlag.AlignTop)
        self.hide()
        _BANNERS.add(self)

    def say(self, text: str, error: bool) -> None:
        edge, background = "#e5484d" if error else "#808080", colours(self.viewer)[0]
        self.setStyleSheet(f"Banner {{ border: 2px solid {edge}; border-radius: 3px; background: {background}; }}")
        self.label.setText(text)
        self.setVisible(bool(text))
        self._place()

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() in (QEvent.Type.Resize, QEvent.Type.Show):
            self._place()
        return False

    def _place(self) -> None:
        room = self.parentWidget().size()
        height = min(self.heightForWidth(room.width()), room.height())
        self.setGeometry(0, room.height() - height, room.width(), height)
        self.raise_()


def _banners() -> list[Banner]:
    viewer = napari.current_viewer()
    return [banner for banner in _BANNERS if isalive(banner) and banner.viewer is viewer]


def tell(text: str, *, error: bool = False, keep: bool = False) -> None:
    """napari's own notice, which is cut off and soon gone, serves only where no dock is open.

    With ``keep``, it is added to what the banners say already.
    """
    for banner in (banners := _banners()):
        banner.say(f"{banner.label.text()} {text}".strip() if keep else text, error)
    if not banners:
        (notifications.show_error if error else notifications.show_info)(text.replace("<", "&lt;"))


def clear_banners() -> None:
    for banner in _banners():
        banner.say("", False)
