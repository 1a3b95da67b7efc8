/**
 * Lets a finger drag on a chart. uPlot listens only to a mouse, so this module passes each touch on
 * to it as mouse events. plots/chart.js calls it for every chart.
 */

/** The mouse events that stand for each pointer event. */
const AS_MOUSE = {
  pointerdown: ["mouseenter", "mousemove", "mousedown"],
  pointermove: ["mousemove"],
  pointerup: ["mouseup", "mouseleave"],
};

/**
 * Makes touches and pens act as a mouse on one plot.
 * @param {HTMLElement} over The plot's own layer for the pointer.
 * @param {() => void} onCancel This is called if the browser takes the touch for scrolling.
 */
export function acceptTouch(over, onCancel) {
  for (const [name, mouseEvents] of Object.entries(AS_MOUSE)) {
    over.addEventListener(name, (event) => {
      if (!(event instanceof PointerEvent) || event.pointerType === "mouse") return;
      const { clientX, clientY } = event;
      // uPlot ignores a drag that reports no movement.
      const init = { clientX, clientY, movementX: 1, bubbles: name === "pointerup" };
      for (const type of mouseEvents) over.dispatchEvent(new MouseEvent(type, init));
    });
  }
  over.addEventListener("pointercancel", () => {
    onCancel();
    over.dispatchEvent(new MouseEvent("mouseup", { bubbles: true }));
    over.dispatchEvent(new MouseEvent("mouseleave"));
  });
}
