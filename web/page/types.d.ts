// What the server sends, as far as the page reads it. src/cli/web/board.rs and docs/json.md have the rest.

export interface Traffic {
  name: string;
  up: boolean;
  speed: number | null;
  received: number;
  received_bytes: number;
  sent: number;
  sent_bytes: number;
  dropped: number;
}
export interface Port {
  name: string;
  forwarded: number;
  dropped: Record<string, number>;
  to_kernel: Record<string, number>;
}
export interface Interface {
  name: string;
  address: string | null;
  engine: string | null;
  description: string | null;
}
export interface Neighbor {
  router_id: string;
  address: string;
  interface: string;
  area: string;
  state: string;
  seconds_in_state: number | null;
  bfd: string | null;
}
export interface Rule {
  rule: string;
  name: string | null;
  action: string;
  police: string | null;
  matches: string;
  hits: number;
  hits_bytes: number;
  policed: number | null;
}
export interface Talker {
  name: string;
  bits_per_second: number;
  share: number;
}
export interface Talkers {
  samples: number;
  sampling: number;
  sources: Talker[];
  destinations: Talker[];
  source_ports: Talker[];
  destination_ports: Talker[];
}

export interface State {
  away: string | null;
  rates: { interfaces: Traffic[]; ports: Port[]; routes: { rib: number }; ipv6_routes?: { rib: number } };
  interfaces: Interface[];
  neighbors: Neighbor[];
  filters: { name: string; rules: Rule[] }[];
  talkers: Talkers;
  events: { time: number; is_bad: boolean; text: string }[];
  problems: { is_minor: boolean; place: string; text: string; remedy: string }[];
  maps_version: number;
}

export type Point = [number, number];
export interface MapNode {
  id: string;
  network: string | null;
  name: string | null;
  border: boolean;
  boundary: boolean;
  distance: number | null;
  at: Point;
}
export interface MapLink {
  ends: [string, string];
  area: string;
  costs: [number, number | null];
  interface: string | null;
  on_shortest_path: boolean;
  down: boolean;
}
export interface NetworkMap {
  ipv6: boolean;
  instance: string | null;
  root: string;
  nodes: Record<string, MapNode>;
  links: Record<string, MapLink>;
  note: string | null;
}
export interface Graph {
  start: number;
  step: number;
  points: (number[] | null)[];
}
export interface Route {
  prefix: string;
  type: string;
  cost: number;
  next_hops: { via?: string; interface: string }[];
  backup?: { via?: string; interface: string };
  action?: string;
}
export interface Forecast {
  lost: number;
  changed: number;
  routes: { prefix: string; before: Route | null; after: Route | null }[];
}

export interface Explained {
  text: string;
  explanation: {
    address: string;
    route: Route | null;
    paths: { steps: { name: string; cost: number }[] }[];
    losers: { route: Route; lost_because: string }[];
    problems: string[];
  };
}

export interface Answers {
  state: State;
  maps: NetworkMap[];
  history: Graph;
  explain: Explained;
  "what-if": Forecast;
}
export type Child = Node | string | null | undefined | false;
