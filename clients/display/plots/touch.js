/** uPlot listens only to a mouse, so a finger's sideways drag is retold to it as one. */

const AS_MOUSE = {
  pointerdown: ["mouseenter", "mousemove", "mousedown"],
  pointermove: ["mousemove"],
  pointerup: ["mouseup", "mouseleave"],
};

/**
 * @param {HTMLElement} over The plot's own layer for the pointer.
 * @param {() => void} onCancel The browser has taken the finger for scrolling.
 */
export function acceptTouch(over, onCancel) {
  for (const [name, told] of Object.entries(AS_MOUSE)) {
    over.addEventListener(name, (event) => {
      if (!(event instanceof PointerEvent) || event.pointerType === "mouse") return;
      const { clientX, clientY } = event;
      // uPlot ignores a drag that reports no movement.
      const init = { clientX, clientY, movementX: 1, bubbles: name === "pointerup" };
      for (const type of told) over.dispatchEvent(new MouseEvent(type, init));
    });
  }
  over.addEventListener("pointercancel", () => {
    onCancel();
    over.dispatchEvent(new MouseEvent("mouseup", { bubbles: true }));
    over.dispatchEvent(new MouseEvent("mouseleave"));
  });
}
