import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from '../support/scripts.js';

/** The README and every page under `docs`, at any depth, as paths from the root. */
export const pages = readdirSync(join(root, 'docs'), { recursive: true, encoding: 'utf8' })
  .filter((name) => name.endsWith('.md'))
  .map((name) => join('docs', name))
  .concat('README.md');

export function read(path: string) {
  return readFileSync(join(root, path), 'utf8');
}

/** The first code block of that language. */
export function blockOf(text: string, language: string) {
  const match = new RegExp(`\`\`\`${language}\\n(.*?)\`\`\``, 's').exec(text);
  if (!match) throw new Error(`The page has no ${language} block.`);
  return match[1];
}

export const withoutTimes = (text: string) => text.replace(/[\d.]+ ms/g, 'ms');
