import { open, type FileHandle } from 'node:fs/promises';
import { AsyncExitStack, within } from 'context-decorators';

export function concatenate(paths: string[]): Promise<string> {
  return within(new AsyncExitStack(), async (stack) => {
    const files = [];
    for (const path of paths) files.push(await stack.enterContext(open(path)));
    return (await Promise.all(files.map((file) => file.readFile('utf8')))).join('');
  });
}

export function openAll(paths: string[]): Promise<{ files: FileHandle[]; owner: AsyncExitStack }> {
  return within(new AsyncExitStack(), async (stack) => {
    const files = [];
    for (const path of paths) files.push(await stack.enterContext(open(path)));
    return { files, owner: stack.popAll() };
  });
}
