/** Jest hooks that end what a test file or a test has opened, last first, also after a failure. */
import { AsyncExitStack } from 'context-decorators';
import { KeyRequest } from '../../src/adapters/redis/request.js';

type Defer = (cleanUp: () => unknown) => void;

function cleanUpIn(hook: jest.Lifecycle): Defer {
  let stack = new AsyncExitStack();
  hook(() => {
    const ending = stack;
    stack = new AsyncExitStack();
    return ending.close();
  });
  return (cleanUp) => stack.callback(cleanUp);
}

export const afterThisTest = cleanUpIn(afterEach);
export const afterThisFile = cleanUpIn(afterAll);

// A Redis request retries a failed release for its whole TTL, even on a closed client, which may connect again. That
// keeps no process alive, but it would outlast the file, whose globals Jest deletes.
afterThisFile(() => (KeyRequest.prototype.leave = () => Promise.resolve(0)));

/** Starts a server that all tests of the file share. Call it in `beforeAll`. */
export async function shared<Server extends { stop(): unknown }>(starting: Promise<Server>) {
  const server = await starting;
  afterThisFile(() => server.stop());
  return server;
}

/** Gives a connection that is closed after the test. */
export async function closedAfterTest<Client extends { close(): unknown }>(
  opening: Client | Promise<Client>,
) {
  const client = await opening;
  afterThisTest(() => client.close());
  return client;
}
