"""A leading pane and tabs of detail, arranged for the room that there is."""

from typing import Any

from qtpy.QtWidgets import QBoxLayout, QSizePolicy, QTabWidget, QWidget

_WIDE_PX, _TALL_PX = 900, 500


class Panes(QWidget):
    """Side by side, or one above the other. With room for neither, the lead becomes the first tab."""

    def __init__(self, title: str, lead: QWidget, pages: dict[str, QWidget]) -> None:
        super().__init__()
        self._title, self._lead, self.tabs = title, lead, QTabWidget()
        self.tabs.setStyleSheet("QTabWidget::pane { padding: 0px; } QTabBar::tab { padding: 2px 5px; }")
        for name, page in {title: lead, **pages}.items():
            self.tabs.addTab(page, name)
        self._box = QBoxLayout(QBoxLayout.Direction.TopToBottom, self)
        self._box.setContentsMargins(0, 0, 0, 0)
        self._box.addWidget(self.tabs, 1)
        self._beside_the_lead: QWidget | None = None
        for part in (self, lead, self.tabs):  # The room decides the arrangement, so that must not decide the room.
            part.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.setMinimumSize(400, 200)

    @property
    def _lead_is_a_tab(self) -> bool:
        return self.tabs.indexOf(self._lead) >= 0

    def show_page(self, page: QWidget) -> None:
        self.tabs.setCurrentWidget(page)

    def show_lead(self, beside: QWidget) -> None:
        """With that page too, where there is room."""
        self._beside_the_lead = beside
        self.show_page(self._lead if self._lead_is_a_tab else beside)

    def resizeEvent(self, event: Any) -> None:
        wide, directions = self.width() >= _WIDE_PX, QBoxLayout.Direction
        self._box.setDirection(directions.LeftToRight if wide else directions.TopToBottom)
        roomy = wide or self.height() >= _TALL_PX
        if roomy and self._lead_is_a_tab:
            if self.tabs.currentWidget() is self._lead and self._beside_the_lead:
                self.show_page(self._beside_the_lead)
            self.tabs.removeTab(0)
            self._box.insertWidget(0, self._lead, 1)
            self._lead.show()
        elif not roomy and not self._lead_is_a_tab:
            self._box.removeWidget(self._lead)
            self.tabs.insertTab(0, self._lead, self._title)
            if self.tabs.currentWidget() is self._beside_the_lead:
                self.show_page(self._lead)
        super().resizeEvent(event)
