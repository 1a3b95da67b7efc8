/** Puts the page together, and draws it whenever anything has changed. */

import { activePanel } from "./calibration/active.js";
import { reportPanel } from "./calibration/report.js";
import { watchCalibrations } from "./calibration/resources.js";
import { storedPanel } from "./calibration/stored.js";
import { wizardPanel } from "./calibration/wizard.js";
import { h, setAttributes } from "./core/dom.js";
import { watchMatrices } from "./core/scope.js";
import { follow, notice, refresh, started } from "./core/service.js";
import { change, onChange, state } from "./core/state.js";
import { archiveEventsPanel, archivePanel } from "./panels/archive.js";
import { cellPanel } from "./panels/cell.js";
import { eventsPanel } from "./panels/events.js";
import { historyPanel } from "./panels/history.js";
import { imagePanel } from "./panels/image.js";
import { muellerPanel } from "./panels/mueller.js";
import { positionerPanel, runPanel } from "./panels/positioner.js";
import { processingPanel } from "./panels/processing.js";
import { profilePanel } from "./panels/profile.js";
import { recordingsPanel } from "./panels/recordings.js";
import { responsePanel } from "./panels/response.js";
import { signaturePanel } from "./panels/signature.js";
import { targetsPanel } from "./panels/targets.js";
import { followAddress, showAddress } from "./shell/address.js";
import { pageHeader } from "./shell/header.js";
import { followKeys, help } from "./shell/keys.js";
import { signInDialog } from "./shell/signin.js";
import { followTheme } from "./shell/theme.js";

/** Staleness is the absence of news, so it has to be looked for. */
const TICK_MS = 250;

followTheme();
followAddress();
followKeys();

const [header, signIn] = [pageHeader(), signInDialog()];
const panels = [
  profilePanel(),
  cellPanel(),
  imagePanel(),
  signaturePanel(),
  targetsPanel(),
  historyPanel(),
  responsePanel(),
  muellerPanel(),
  processingPanel(),
  wizardPanel(),
  reportPanel(),
  activePanel(),
  storedPanel(),
  recordingsPanel(),
  eventsPanel(),
  archivePanel(),
  archiveEventsPanel(),
  runPanel(),
  positionerPanel(),
];
const main = h("main", {}, ...panels.map((panel) => panel.element));
document.body.replaceChildren(header.element, main, notice, signIn.element, help);

function render() {
  const watching = state.view === "live" || state.view === "calibration";
  watchMatrices(watching);
  watchCalibrations();
  setAttributes(main, { "data-view": state.view });
  header.show(watching);
  signIn.show();
  for (const panel of panels) panel.render();
  showAddress();
}

onChange(render);
setInterval(change, TICK_MS);
// A hidden tab is given no animation frames, yet must close its streams.
document.addEventListener("visibilitychange", () => {
  render();
  if (!document.hidden && !state.needsToken) refresh();
});
started().then(follow);
