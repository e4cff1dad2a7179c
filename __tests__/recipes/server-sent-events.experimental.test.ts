import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { text } from 'node:stream/consumers';
import type { INestApplication } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { ChatController, Room } from '../../examples/recipes/server-sent-events.experimental.js';
import { gate } from '../support/gate.js';

let app: INestApplication;
let room: Room;

beforeEach(async () => {
  const module = await Test.createTestingModule({
    controllers: [ChatController],
    providers: [Room],
  }).compile();
  app = module.createNestApplication({ logger: false, forceCloseConnections: true });
  await app.listen(0, '127.0.0.1');
  room = app.get(Room);
});
afterEach(() => app.close());

/** Resolves once the room's next call of `method` has been made. */
function next(method: 'add' | 'delete') {
  const called = gate();
  const spy = jest.spyOn(room.online, method).mockImplementation((user: string) => {
    spy.mockRestore();
    called.open();
    return room.online[method](user);
  });
  return called;
}

async function join(user: string) {
  const joined = next('add');
  const request = get(`${await app.getUrl()}/chat/${user}`, { agent: false });
  const response = once(request, 'response').then(([message]) => message as IncomingMessage);
  await joined;
  return { response };
}

const dataOf = (events: string) => [...events.matchAll(/^data: (.*)$/gm)].map(([, data]) => data);

test('a client that disconnects leaves its context, and another stays in its own until the stream ends', async () => {
  const [ada, bob] = [await join('ada'), await join('bob')];
  expect([...room.online]).toEqual(['ada', 'bob']);
  room.messages.next('hello');

  const left = next('delete');
  (await ada.response).destroy();
  await left;
  expect([...room.online]).toEqual(['bob']);

  room.messages.next('bye');
  room.messages.complete();
  const response = await bob.response;
  expect(response.headers['content-type']).toBe('text/event-stream');
  expect(dataOf(await text(response))).toEqual(['{"to":"bob","text":"hello"}', '{"to":"bob","text":"bye"}']);
  expect([...room.online]).toEqual([]);
});

test('an error in the stream exits the context and reaches the client', async () => {
  const ada = await join('ada');
  room.messages.next('hello');
  const response = await ada.response;
  room.messages.error(new Error('The room has closed.'));
  expect(await text(response)).toMatch(/^event: error$/m);
  expect([...room.online]).toEqual([]);
});
