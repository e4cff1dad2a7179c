import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { HOST } from './servers-process.js';

/** A network between a client and a test's server, which can hold traffic back or lose a reply. */
export async function startProxy(target: { url: string; port: number }) {
  const sockets = new Set<Socket>();
  const heldBack: (() => void)[] = [];
  let holding: 'requests' | 'replies' | undefined;
  let losesNextReply = false;

  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ host: HOST, port: target.port, noDelay: true });
    for (const [from, to, traffic] of [
      [client, upstream, 'requests'],
      [upstream, client, 'replies'],
    ] as const) {
      const pass = (step: () => void) => (holding === traffic ? heldBack.push(step) : step());
      sockets.add(from);
      from.on('error', () => from.destroy());
      from.on('close', () => pass(() => to.end()));
      from.on('data', (chunk) => {
        if (traffic === 'requests' || !losesNextReply) return pass(() => to.write(chunk));
        losesNextReply = false;
        return from.destroy();
      });
    }
  });
  await once(server.listen(0, HOST), 'listening');
  const url = new URL(target.url);
  url.port = String((server.address() as AddressInfo).port);

  return {
    url: url.href,
    holdBack: (traffic: 'requests' | 'replies') => void (holding = traffic),
    hasHeldBack: () => heldBack.length > 0,
    letThrough() {
      holding = undefined;
      for (const step of heldBack.splice(0)) step();
    },
    /** The server runs the next command, and the connection breaks in place of its reply. */
    loseNextReply: () => void (losesNextReply = true),
    async close() {
      for (const socket of sockets) socket.destroy();
      await once(server.close(), 'close');
    },
  };
}
