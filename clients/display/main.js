/**
 * The display's entry point, which index.html loads. It builds the header and every panel once, and
 * then renders them all whenever anything has changed.
 *
 *   core/         the state, the service's API and streams, and the cursor and gate on the data
 *   panels/       one file for each panel of the live, archive, positioner and other views
 *   calibration/  the panels of the calibration view, with the wizard
 *   plots/        charts and images, drawn with uPlot
 *   shell/        the header, status bar, keys, sign-in and theme
 *   save/         CSV and PNG files
 *
 * Data flows one way. An event calls `change` in core/state.js, which schedules `render`. Each
 * panel then opens the streams that it needs, and draws itself from the state.
 */

import { activePanel } from "./calibration/active.js";
import { reportPanel } from "./calibration/report.js";
import { watchCalibrations } from "./calibration/resources.js";
import { storedPanel } from "./calibration/stored.js";
import { wizardPanel } from "./calibration/wizard.js";
import { h, setAttributes } from "./core/dom.js";
import { watchMatrices } from "./core/scope.js";
import { notice, pollService, refresh, waitForStartup } from "./core/service.js";
import { change, onChange, state } from "./core/state.js";
import { archiveEventsPanel, archivePanel } from "./panels/archive.js";
import { cellPanel } from "./panels/cell.js";
import { coherencePanel } from "./panels/coherence.js";
import { eventsPanel } from "./panels/events.js";
import { historyPanel } from "./panels/history.js";
import { imagePanel } from "./panels/image.js";
import { muellerPanel } from "./panels/mueller.js";
import { lastPassPanel } from "./panels/pass.js";
import { positionerPanel } from "./panels/positioner.js";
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

/**
 * A stream that goes silent raises no event, so the page is also rendered this often. The value is
 * chosen well under the 2 s after which a picture counts as stale.
 */
const TICK_MS = 250;

followTheme();
followAddress();
followKeys();

const header = pageHeader();
const signIn = signInDialog();
const panels = [
  profilePanel(),
  cellPanel(),
  imagePanel(),
  signaturePanel(),
  targetsPanel(),
  historyPanel(),
  responsePanel(),
  coherencePanel(),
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
  lastPassPanel(),
  positionerPanel(),
];
const main = h("main", {}, ...panels.map((panel) => panel.element));
document.body.replaceChildren(header.element, main, notice, signIn.element, help);

/** Opens and closes streams to suit the view, and brings every part of the page up to date. */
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
waitForStartup().then(pollService);
