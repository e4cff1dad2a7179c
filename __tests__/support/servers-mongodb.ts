/** Apart from the other servers, because it needs MongoDB's client, which is slow to load. */
import { MongoClient } from 'mongodb';
import { controls, findProgram, HOST, ServerProcess } from './servers-process.js';
import { eventually } from './servers.js';

export type MongoServer = Awaited<ReturnType<typeof startMongo>>;

/**
 * A replica set of one member, since transactions need a replica set. It accepts `configureFailPoint`.
 * @param parameters Each becomes a `--setParameter`.
 */
export async function startMongo(parameters: Record<string, string | number> = {}) {
  const mongod = findProgram('mongod');
  const server = new ServerProcess('mongodb', 'KILL');
  const all = { enableTestCommands: 1, diagnosticDataCollectionEnabled: false, ...parameters };
  const flags = [
    ...[
      '--dbpath=.',
      `--bind_ip=${HOST}`,
      '--nounixsocket',
      '--replSet=test',
      '--wiredTigerCacheSizeGB=0.25',
    ],
    ...Object.entries(all).map(([name, value]) => `--setParameter=${name}=${value}`),
  ];
  let isInitiated = false;

  const start = async (port: number) => {
    await server.start(mongod, [`--port=${port}`, ...flags], /Waiting for connections/);
    const client = new MongoClient(`mongodb://${HOST}:${port}/?directConnection=true`);
    try {
      const admin = client.db('admin');
      const members = [{ _id: 0, host: `${HOST}:${port}` }];
      if (!isInitiated) await admin.command({ replSetInitiate: { _id: 'test', members } });
      isInitiated = true;
      await eventually(async () => (await admin.command({ hello: 1 })).isWritablePrimary);
    } finally {
      await client.close();
    }
  };
  const port = await server.orStop(() => server.startOnFreePort(start));
  // Without `directConnection`, a client would learn the server's own address and go round a test's proxy.
  return { url: `mongodb://${HOST}:${port}/test?directConnection=true`, ...controls(server, port, start) };
}
