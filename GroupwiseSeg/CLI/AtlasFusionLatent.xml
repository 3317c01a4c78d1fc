<?xml version="1.0" encoding="utf-8"?>
<executable>
  <category>Segmentation.AtlasFusion batch</category>
  <title>Latent Atlas (batch)</title>
  <description>Segment a folder of scans with an atlas that is learned from them, from one example or a sphere.</description>
  <version>0.4.0</version>
  <license>Apache-2.0</license>
  <contributor>The AtlasFusion developers</contributor>
  <parameters>
    <label>Inputs and outputs</label>
    <description>Inputs and outputs</description>
    <directory>
      <name>scans</name>
      <longflag>scans</longflag>
      <label>Folder of scans</label>
      <description>The cohort.</description>
      <channel>input</channel>
    </directory>
    <directory>
      <name>atlases</name>
      <longflag>atlases</longflag>
      <label>Atlas library</label>
      <description>A folder with images/ and labels/. From a shell, a table too.</description>
      <channel>input</channel>
    </directory>
    <string>
      <name>sphere</name>
      <longflag>sphere</longflag>
      <label>Or: sphere</label>
      <description>R, A, S and radius in mm, on the first scan by name.</description>
    </string>
    <directory>
      <name>output</name>
      <longflag>output</longflag>
      <label>Output folder</label>
      <description>Gets labels, confidence maps, volumes and a report.</description>
      <channel>input</channel>
    </directory>
    <string-enumeration>
      <name>preset</name>
      <longflag>preset</longflag>
      <label>Preset</label>
      <description>Trades time for accuracy by setting the other options; any that you set yourself win. best is accurate plus a small network, which needs torch, and trains once per library for a few minutes, or a quarter of an hour for a whole brain.</description>
      <default>standard</default>
      <element>fast</element>
      <element>standard</element>
      <element>accurate</element>
      <element>best</element>
    </string-enumeration>
  </parameters>
  <parameters advanced="true">
    <label>Advanced</label>
    <description>Advanced</description>
    <string-enumeration>
      <name>effort</name>
      <longflag>effort</longflag>
      <label>Registration effort</label>
      <description>How finely, and for how many iterations, each atlas is deformed onto the scan. With preset, the preset decides.</description>
      <default>preset</default>
      <element>preset</element>
      <element>low</element>
      <element>medium</element>
      <element>high</element>
    </string-enumeration>
    <boolean>
      <name>registered</name>
      <longflag>registered</longflag>
      <label>Already registered</label>
      <description>The atlases and scans already lie on one grid: skip registration.</description>
      <default>false</default>
    </boolean>
    <boolean>
      <name>as_published</name>
      <longflag>as_published</longflag>
      <label>As published</label>
      <description>Run the method as its paper has it, without our changes to it. Options that you set yourself still win.</description>
      <default>false</default>
    </boolean>
    <boolean>
      <name>fixed_atlas</name>
      <longflag>fixed_atlas</longflag>
      <label>Fixed atlas</label>
      <description>Keep the example as the atlas, instead of learning one from the cohort.</description>
      <default>false</default>
    </boolean>
    <integer>
      <name>iterations</name>
      <longflag>iterations</longflag>
      <label>Most iterations</label>
      <description>It stops earlier when no label changes. 0 gives the registered example. With -1 it stops when half as many labels change as at first.</description>
      <default>-1</default>
      <constraints>
        <minimum>-1</minimum>
        <maximum>500</maximum>
        <step>1</step>
      </constraints>
    </integer>
    <double>
      <name>intensity_weight</name>
      <longflag>intensity_weight</longflag>
      <label>Intensity weight</label>
      <description>How much intensities count against the atlas, relative to a balance found from the data.</description>
      <default>1.0</default>
      <constraints>
        <minimum>0</minimum>
        <maximum>100</maximum>
        <step>1</step>
      </constraints>
    </double>
    <double>
      <name>length_weight</name>
      <longflag>length_weight</longflag>
      <label>Length weight</label>
      <description>Larger values give smoother outlines, and shrink thin parts.</description>
      <default>1.0</default>
      <constraints>
        <minimum>0</minimum>
        <maximum>100</maximum>
        <step>1</step>
      </constraints>
    </double>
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
    <string-enumeration>
      <name>kernels</name>
      <longflag>kernels</longflag>
      <label>Kernels</label>
      <description>numba registers and fuses with compiled code. numpy needs only what Slicer ships: it is several times slower, and registers with SimpleITK, so its labels differ. auto takes numba if it is installed.</description>
      <default>auto</default>
      <element>auto</element>
      <element>numba</element>
      <element>numpy</element>
    </string-enumeration>
    <string>
      <name>structures</name>
      <longflag>structures</longflag>
      <label>Only these structures</label>
      <description>Optional. Names or label values, as in Liver; Spleen.</description>
    </string>
    <string>
      <name>export</name>
      <longflag>export</longflag>
      <label>Export</label>
      <description>Optional. Any of rtstruct, seg, masks, stl, into the output folder. The first two need scans that are DICOM folders.</description>
    </string>
  </parameters>
</executable>
