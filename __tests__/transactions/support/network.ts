import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { HOST } from '../../support/servers-process.js';

/** A COMMIT on the wire, in SQL or as MongoDB's command. */
export const COMMIT = /\bcommit\b|commitTransaction/i;

/**
 * What happens to a request: it is lost with its connection; it arrives and its reply is lost; or the client's half
 * of the connection is cut, and the request arrives when the promise fulfils.
 */
type Cut = 'request' | 'reply' | Promise<void> | undefined;

export type Network = Awaited<ReturnType<typeof startNetwork>>;

/** A network in front of a test's server, which reads each request and may cut its connection. */
export async function startNetwork(target: { url: string; port: number }) {
  const links = new Set<{ cut(): void; isSilent: boolean }>();
  let decide: ((request: string) => Cut) | undefined;
  let delay: ((request: string) => Promise<void> | undefined) | undefined;

  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ host: HOST, port: target.port, noDelay: true });
    const sockets: Socket[] = [client, upstream];
    const link = { isSilent: false, cut: () => sockets.forEach((socket) => socket.destroy()) };
    let losesReply = false;
    let delayed: Promise<unknown> | undefined;
    links.add(link);
    for (const socket of sockets) socket.on('error', link.cut);
    client.on('close', () => {
      links.delete(link);
      if (!delayed) upstream.end();
    });
    upstream.on('close', () => client.end());
    upstream.on('data', (chunk) => (losesReply ? link.cut() : client.write(chunk)));
    client.on('data', (chunk) => {
      const cut = decide?.(chunk.toString('latin1'));
      const arrives = delay?.(chunk.toString('latin1'));
      losesReply ||= cut === 'reply';
      if (arrives) void arrives.then(() => upstream.write(chunk));
      else if (cut === 'request') link.cut();
      else if (cut instanceof Promise) {
        delayed = cut.then(() => upstream.end(chunk));
        client.destroy();
      } else if (!link.isSilent) upstream.write(chunk);
    });
  });
  await once(server.listen(0, HOST), 'listening');
  const url = new URL(target.url);
  url.port = String((server.address() as AddressInfo).port);
  const cutAll = () => links.forEach((link) => link.cut());

  return {
    url: url.href,
    cutAll,
    /** Asks `decider` about each request from now on. With no argument, the network is whole again. */
    cutWhen: (decider?: typeof decide) => void (decide = decider),
    /** A request for which `decider` returns a promise arrives when that fulfils. Its connection stays open. */
    delayWhen: (decider: typeof delay) => void (delay = decider),
    /** The connections that are open now stay open, and deliver nothing. New ones work. */
    silence: () => links.forEach((link) => (link.isSilent = true)),
    async close() {
      cutAll();
      await once(server.close(), 'close');
    },
  };
}
