"""Real mouse events on a plot."""

import numpy as np
from qtpy.QtCore import QEvent, QPointF, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtWidgets import QApplication

LEFT, PLAIN, SHIFT = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier, Qt.KeyboardModifier.ShiftModifier


def point_at(trace, time_s):
    return trace.mapFromScene(trace.box.mapViewToScene(QPointF(time_s, np.mean(trace.box.viewRange()[1]))))


def drag(qtbot, trace, start_s, end_s, keys):
    first, last, viewport = point_at(trace, start_s), point_at(trace, end_s), trace.viewport()
    qtbot.mousePress(viewport, LEFT, keys, first)
    for point in ((first + last) / 2, last):
        qtbot.wait(30)
        places = QPointF(point), QPointF(viewport.mapToGlobal(point))
        QApplication.sendEvent(
            viewport, QMouseEvent(QEvent.Type.MouseMove, *places, Qt.MouseButton.NoButton, LEFT, keys)
        )
    qtbot.mouseRelease(viewport, LEFT, keys, last)
