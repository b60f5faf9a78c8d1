// An area's page.

import { card, el, fill } from "./dom.js";
import { estimateView } from "./estimate-view.js";
import { busHistory } from "./history.js";
import { linkTable } from "./links.js";
import { signIn } from "./sign-in.js";
import { watch } from "./watch.js";

const main = document.querySelector("main");
const units = JSON.parse(main.dataset.units);

signIn(main, (node) => {
  const [content, links, history] = [el("div.stack"), linkTable(), busHistory(node)];
  let view;
  let drawn;

  async function prepare() {
    const drawing = await node.get("v1/drawing");
    // A node that has restarted may hold another network.
    if (drawn === (drawn = JSON.stringify(drawing))) return;
    history.choose(null);
    view = estimateView(drawing, { onBus: history.choose, underBus: history.element });
    fill(content, view.element, card("Links", links.element));
  }

  async function onEstimate(result) {
    const readings = await node.get("v1/measurements");
    view.show(
      result,
      new Map(
        readings.map(({ id, kind, bus, branch, source }) => [id, { kind, bus, branch, source, unit: units[kind] }]),
      ),
    );
    history.refresh();
  }

  fill(main, watch(node, content, { prepare, onEstimate, onLinks: links.show }), content);
});
