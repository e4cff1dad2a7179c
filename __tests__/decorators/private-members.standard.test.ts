import { withContext, type StoredDecorator } from 'context-decorators';
import { recorder } from '../support/recorder.js';

test('#private methods are decorated, instance and static', async () => {
  const { log, manager } = recorder();
  class Vault {
    #coins = 7;

    @withContext(({ className, name }) => manager(`${className}.${name}`))
    @withContext(() => manager('inner'))
    async #count() {
      return this.#coins;
    }

    @withContext(({ className, name }) => manager(`${className}.${name}`))
    static #create() {
      return new this();
    }

    static total() {
      return this.#create().#count();
    }
  }
  expect(await Vault.total()).toBe(7);
  expect(log).toEqual([
    'enter Vault.#create',
    'exit Vault.#create ok',
    'enter Vault.#count',
    'enter inner',
    'exit inner ok',
    'exit Vault.#count ok',
  ]);
});

test('an auto-accessor is refused by name', () => {
  const decorate: StoredDecorator = withContext(() => recorder().manager('a'));
  expect(() => {
    class Vault {
      @decorate accessor #coins = 7;
      count = () => this.#coins;
    }
    return Vault;
  }).toThrow('@withContext on #coins: this is an accessor');
});
