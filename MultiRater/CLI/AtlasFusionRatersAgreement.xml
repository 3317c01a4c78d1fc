<?xml version="1.0" encoding="utf-8"?>
<executable>
  <category>Segmentation.AtlasFusion batch</category>
  <title>Compare Raters (batch)</title>
  <description>Measure how well raters agree with each other and with themselves.</description>
  <version>0.4.0</version>
  <license>Apache-2.0</license>
  <contributor>The AtlasFusion developers</contributor>
  <parameters>
    <label>Inputs and outputs</label>
    <description>Inputs and outputs</description>
    <directory>
      <name>atlases</name>
      <longflag>atlases</longflag>
      <label>Library of tracings</label>
      <description>A folder with images/ and labels/RATER/, or labels/RATER/TRIAL/.</description>
      <channel>input</channel>
    </directory>
    <directory>
      <name>output</name>
      <longflag>output</longflag>
      <label>Output folder</label>
      <description>Gets the tables and a report.</description>
      <channel>input</channel>
    </directory>
  </parameters>
  <parameters advanced="true">
    <label>Advanced</label>
    <description>Advanced</description>
    <integer>
      <name>threads</name>
      <longflag>threads</longflag>
      <label>Threads</label>
      <description>Cores to use; 0 means all. It never changes the result.</description>
      <default>0</default>
      <constraints>
        <minimum>0</minimum>
        <maximum>1024</maximum>
        <step>1</step>
      </constraints>
    </integer>
    <string>
      <name>structures</name>
      <longflag>structures</longflag>
      <label>Only these structures</label>
      <description>Optional. Names or label values, as in Liver; Spleen.</description>
    </string>
  </parameters>
</executable>
