import type { INestApplication } from '@nestjs/common';
import { SchedulerRegistry } from '@nestjs/schedule';
import { Journal, places, startShop, type Place } from './shop.experimental.js';

describe.each<Place>(['nowhere', ...places])('with our decorator %s', (place) => {
  let app: INestApplication;
  beforeAll(async () => {
    app = await startShop(place);
  });
  afterAll(() => app.close());

  const journal = () => app.get(Journal).lines.splice(0);
  beforeEach(() => void journal());

  function around(name: string, exit = 'exit') {
    if (place === 'nowhere') return ['body'];
    const enter = `enter ${name}`;
    return place === 'above and below' ? [enter, enter, 'body', exit, exit] : [enter, 'body', exit];
  }

  async function request(path: string, init?: RequestInit) {
    const response = await fetch(`${await app.getUrl()}${path}`, init);
    return { status: response.status, body: await response.json(), header: response.headers.get('x-shop') };
  }

  const add = (name: string, role: string) =>
    request('/items', {
      method: 'POST',
      headers: { 'content-type': 'application/json', 'x-role': role },
      body: JSON.stringify({ name }),
    });

  test('a route gets its parameters, and the factory reaches an injected dependency', async () => {
    expect(await request('/items/7?currency=EUR')).toMatchObject({
      status: 200,
      body: { id: 7, currency: 'EUR' },
    });
    expect(journal()).toEqual(around('find'));
  });

  test('a pipe sees the declared type of a parameter', async () => {
    expect(await request('/items/7/next')).toMatchObject({ status: 200, body: { id: 8 } });
    expect(journal()).toEqual(around('next'));
  });

  test('a pipe refuses a parameter before anything enters', async () => {
    expect(await request('/items/seven')).toMatchObject({ status: 400 });
    expect(journal()).toEqual([]);
  });

  test('an async route keeps its status code and header', async () => {
    expect(await add('rice', 'clerk')).toEqual({ status: 202, body: { name: 'rice' }, header: 'open' });
    expect(journal()).toEqual(around('add'));
  });

  test('a guard reads the metadata of the route, and refuses before anything enters', async () => {
    expect(await add('rice', 'visitor')).toMatchObject({ status: 403 });
    expect(journal()).toEqual([]);
  });

  test('a thrown HttpException passes the exit and reaches the client', async () => {
    expect(await request('/items/8')).toMatchObject({ status: 404, body: { message: 'No item 8' } });
    expect(journal()).toEqual(around('find', 'exit NotFoundException'));
  });

  test('so does one from an async route', async () => {
    expect(await add('tea', 'clerk')).toMatchObject({ status: 409, body: { message: 'We have tea' } });
    expect(journal()).toEqual(around('add', 'exit ConflictException'));
  });

  test('a cron job is scheduled, and its tick runs the method', async () => {
    const job = app.get(SchedulerRegistry).getCronJob('stocktaking');
    expect(job.isActive).toBe(true);
    await job.fireOnTick();
    expect(journal()).toEqual(around('count'));
  });
});
